"""Keystone as a WSGI application that notes its calls. It runs from a server's folder."""

import gc
import importlib
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

# uWSGI and Apache embed the system's Python, which must be shown the lab's packages.
if packages := os.environ.get("LAB_SITE_PACKAGES"):
    sys.path = [path for path in sys.path if "-packages" not in path] + [packages]
# Keystone would read the server's arguments as its own.
sys.argv = ["keystone"]

# oslo.db opens SQLite anew for every query, which takes a quarter of a request's time. This gives
# SQLite the pool of connections that other databases have.
pool: Any = importlib.import_module("sqlalchemy.pool")
pool.NullPool = pool.QueuePool

CALLS = Path(os.environ["OS_KEYSTONE_CONFIG_DIR"], "calls.log")
# Collecting garbage takes a quarter of the start-up time, and the tests start many servers.
gc.disable()
wsgi = importlib.import_module("keystone.server.wsgi")
keystone: WSGIApplication = wsgi.initialize_public_application()
gc.freeze()
gc.enable()


def application(environ: WSGIEnvironment, respond: StartResponse) -> Iterable[bytes]:
    if environ["PATH_INFO"] != "/healthcheck":
        call = "{REQUEST_METHOD} {PATH_INFO}?{QUERY_STRING}".format_map(environ)
        with CALLS.open("ab") as calls:
            calls.write(call.removesuffix("?").encode("unicode_escape") + b"\n")
    return keystone(environ, respond)
