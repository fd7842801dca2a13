"""What one sick node costs: lists beside a hung one, and logins behind three proxies."""

import contextlib
import http.client
import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from threading import Event, Thread

import load
import rig
from lab.cloud import TOKENS
from lab.gateway import Gateway
from lab.process import Process, exit_on_signals, free_port, is_listening, say
from lab.wire import Address

LISTS, LIST_SECONDS, MOST_SLOW_LISTS = 100, 15, 5
LOGINS, LOGIN_SECONDS, PATIENCE = 600, 20, 10
FAULTS = ["dead", "hung", "slow", "failing fast"]
ACCOUNT = {"username": "u", "password": "p", "project_name": "service"}


class Node(ThreadingHTTPServer):
    request_queue_size = 1024

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", free_port()), Answer)
        self.fault, self.ended = "", Event()
        self.authority = f"127.0.0.1:{self.server_port}"
        Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def handle_error(self, *_: object) -> None:
        """The proxies hang up on a sick node."""

    def end(self) -> None:
        self.ended.set()
        self.shutdown()
        self.server_close()


class Answer(BaseHTTPRequestHandler):
    """A login takes 200 ms, or 3 s if slow. Only a hung node fails its checks."""

    server: Node

    def do_GET(self) -> None:
        self.answer(200, 0 if self.path == "/healthcheck" else 0.02)

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        faulty = {"slow": (201, 3.0), "failing fast": (500, 0.0)}
        self.answer(*faulty.get(self.server.fault, (201, 0.2)))

    def answer(self, status: int, seconds: float) -> None:
        self.server.ended.wait(120 if self.server.fault == "hung" else seconds)
        is_list = self.path == load.ALLOWED.target
        token = json.dumps({"token": rig.TOKEN_REPLY}).encode()
        body = b'{"trusts": []}' if is_list else token
        self.send_response(status)
        self.send_header("X-Subject-Token", "issued")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass


@contextlib.contextmanager
def cluster(count: int) -> Iterator[tuple[list[Node], Path]]:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        nodes = [Node() for _ in range(count)]
        for node in nodes:
            stack.callback(node.end)
        yield nodes, folder


def paced(
    count: int, seconds: int, send: Callable[[int], int]
) -> list[tuple[int, float]]:
    """The status and the time of each request. The pace does not wait for replies."""

    def timed(number: int) -> tuple[int, float]:
        started, status = time.perf_counter(), 0
        with contextlib.suppress(OSError, http.client.HTTPException):
            status = send(number)
        return status, time.perf_counter() - started

    with ThreadPoolExecutor(count) as pool:
        calls = []
        for number in range(count):
            calls.append(pool.submit(timed, number))
            time.sleep(seconds / count)
    return [call.result() for call in calls]


def lists_beside_a_hung_node(settings: Mapping[str, Mapping[str, str]]) -> bool:
    with cluster(2) as (nodes, folder):
        gateway = Gateway(folder, [f"http://{n.authority}" for n in nodes], settings)
        with gateway.start():
            time.sleep(0.2)
            nodes[0].fault = "hung"
            target = load.ALLOWED.target
            results = paced(
                LISTS, LIST_SECONDS, lambda n: gateway.get(target, f"t{n}").status
            )
    failed = sum(status != 200 for status, _ in results)
    slow = sum(seconds > 1 for _, seconds in results)
    way = "a service account" if settings else "self-validation"
    print(f"With {way}: of {LISTS} lists {failed} fail, and {slow} take over 1 s")
    return failed == 0 and slow <= MOST_SLOW_LISTS


def start_proxy(name: str, nodes: list[Node], folder: Path) -> tuple[Process, Address]:
    """Each with its default balancing, and 10 s for a reply."""
    if name == "trustgate":
        settings = {"keystone": {"response_timeout": PATIENCE}}
        gateway = Gateway(folder, [f"http://{n.authority}" for n in nodes], settings)
        return gateway.start(), gateway
    place = rig.Place(folder, free_port(), rig.PLAIN, 0, folder, folder)
    values = {f"NODE{number}": node.authority for number, node in enumerate(nodes)}
    if name == "nginx":
        command = place.nginx(place.filled("three-nodes.conf", **values), 1)
    else:
        (folder / "haproxy.cfg").write_text(place.filled("three-nodes.cfg", **values))
        command = ["haproxy", "-db", "-f", str(folder / "haproxy.cfg")]
    process = Process(command, folder / "log")
    process.wait_for(lambda: is_listening(place.port), name)
    return process, Address(place.port)


def logins_lost(name: str, fault: str) -> float:
    say(f"{name}, one node {fault}")
    with cluster(3) as (nodes, folder):
        process, proxy = start_proxy(name, nodes, folder)
        with process:
            time.sleep(1)
            nodes[0].fault = fault
            if fault == "dead":
                nodes[0].end()
            results = paced(
                LOGINS,
                LOGIN_SECONDS,
                lambda _: proxy.request("POST", TOKENS, body={}).status,
            )
    return sum(status != 201 for status, _ in results) / LOGINS


def main() -> int:
    exit_on_signals()
    are_met = [lists_beside_a_hung_node(s) for s in ({}, {"auth": ACCOUNT})]
    names = ["trustgate", "nginx", "HAProxy"]
    lost = {fault: [logins_lost(name, fault) for name in names] for fault in FAULTS}
    rows = [[fault, *(f"{share:.1%}" for share in lost[fault])] for fault in FAULTS]
    rig.print_table(["One node of three is", *names], *rows)
    return int(not (all(are_met) and lost["failing fast"][0] < 0.1))


if __name__ == "__main__":
    sys.exit(main())
