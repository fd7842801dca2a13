"""Heat's engine and both of its APIs in one process, so that no message broker is needed.

The arguments are heat.conf and the two ports. Heat's own Python runs this.
"""

import sys
import threading
from socketserver import ThreadingMixIn
from wsgiref.simple_server import WSGIServer, make_server

from oslo_service import backend

# This must be chosen before any part of Heat is imported.
backend.init_backend(backend.BackendType.THREADING)


class Server(ThreadingMixIn, WSGIServer):
    daemon_threads = True


def serve(config_file, api_port, cfn_port):
    from heat.common import config, messaging
    from heat.db import migration
    from heat.engine.service import EngineService
    from oslo_config.cfg import CONF
    from oslo_log import log

    log.register_options(CONF)
    CONF([f"--config-file={config_file}"], project="heat")
    log.setup(CONF, "heat")
    messaging.setup()
    migration.db_sync()
    EngineService(CONF.host, "engine").start()
    for name, port in (("heat-api-cfn", cfn_port), ("heat-api", api_port)):
        server = make_server(
            "127.0.0.1", int(port), config.load_paste_app(name), Server
        )
        threading.Thread(target=server.serve_forever).start()
    threading.Event().wait()


serve(*sys.argv[1:])
