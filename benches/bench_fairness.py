"""Another address's lists while one floods a 4-worker Keystone with made-up tokens."""

import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from statistics import median
from threading import Thread

import load
import rig
from lab.gateway import Gateway
from lab.process import exit_on_signals, free_port

WORKERS, CALL_SECONDS, FLOOD_CONNECTIONS, LISTS, LIMIT_SECONDS = 4, 0.05, 400, 20, 1.5
MADE_UP = replace(load.ALLOWED, status=401, tokens=10**9)


class SlowKeystone(BaseHTTPRequestHandler):
    # Unlike a semaphore's, a pool's queue is first come, first served, as a socket's is.
    workers = ThreadPoolExecutor(WORKERS)

    def do_GET(self) -> None:
        self.workers.submit(time.sleep, CALL_SECONDS).result()
        is_bad = self.headers.get("X-Subject-Token", "").startswith("bad")
        reply = rig.NO_SUCH_TOKEN if is_bad else {"token": rig.TOKEN_REPLY}
        self.send_response(404 if is_bad else 200)
        self.end_headers()
        self.wfile.write(json.dumps(reply).encode())

    def log_message(self, *_: object) -> None:
        pass


class Server(ThreadingHTTPServer):
    request_queue_size = 1024

    def handle_error(self, *_: object) -> None:
        """The gateway is killed with calls under way."""


def main() -> int:
    exit_on_signals()
    keystone = Server(("127.0.0.1", free_port()), SlowKeystone)
    Thread(target=keystone.serve_forever, daemon=True).start()
    with tempfile.TemporaryDirectory(prefix="trustgate-bench-") as folder:
        gateway = Gateway(Path(folder), [f"http://127.0.0.1:{keystone.server_port}"])
        flood = load.wrk_command(
            gateway.port, MADE_UP, seconds=40, replies=0, connections=FLOOD_CONNECTIONS
        )
        with gateway.start(), subprocess.Popen(flood, stdout=subprocess.DEVNULL) as wrk:
            time.sleep(2)
            results = []
            for number in range(LISTS):
                started = time.perf_counter()
                reply = gateway.get(
                    load.ALLOWED.target, f"t{number}", source="127.0.0.2"
                )
                results.append((reply.status, time.perf_counter() - started))
            was_flooded = wrk.poll() is None and gateway.metric("shed_total") > 0
            wrk.kill()
    served = sum(status == 200 for status, _ in results)
    times = [seconds for _, seconds in results]
    print(
        f"{served} of {LISTS} served; median {median(times):.2f} s, worst {max(times):.2f} s"
    )
    return int(not (was_flooded and served == LISTS and max(times) < LIMIT_SECONDS))


if __name__ == "__main__":
    sys.exit(main())
