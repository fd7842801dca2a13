"""A stand-in for Keystone, for faults that the real one can't be made to show."""

import contextlib
import json
import socket
import struct
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from lab.cloud import LIST, TOKENS
from lab.process import free_port
from lab.wire import Address

MINE = f"{LIST}?trustor_user_id=me"
THEIRS = f"{LIST}?trustor_user_id=you"


def token_body(user="me", **fields):
    expiry = "2999-01-01T00:00:00.000000Z"
    return {"token": {"user": {"id": user}, "expires_at": expiry, **fields}}


def error_body(code, message="Scripted."):
    return {"error": {"code": code, "title": "Scripted", "message": message}}


class Call(BaseHTTPRequestHandler):
    """One connection. While a script runs, it stands for the current request."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def __getattr__(self, name):
        if name.startswith("do_"):
            return lambda: self.server.scripted.dispatch(self)
        raise AttributeError(name)

    def log_message(self, *_):
        pass

    def handle(self):
        with contextlib.suppress(OSError):
            super().handle()

    @property
    def target(self):
        return self.requestline.split(" ")[1]

    def chunks(self):
        while size := int(self.rfile.readline() or b"0", 16):
            yield self.rfile.read(size + 2)[:-2]
        self.rfile.readline()

    def body(self):
        if self.headers["Transfer-Encoding"]:
            return b"".join(self.chunks())
        return self.rfile.read(int(self.headers["Content-Length"] or 0))

    def reply(self, status=200, body=b"", headers=()):
        if not isinstance(body, bytes):
            body = json.dumps(body).encode()
        fields = [*headers, ("Content-Length", len(body))]
        lines = "".join(f"{name}: {value}\r\n" for name, value in fields)
        head = f"HTTP/1.1 {status} Scripted\r\n{lines}\r\n".encode()
        self.wfile.write(head + (b"" if self.command == "HEAD" else body))

    def send_and_close(self, data):
        self.wfile.write(data)
        self.close_connection = True

    def reset(self):
        linger = struct.pack("ii", 1, 0)
        self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        self.close_connection = True
        self.connection.close()

    def hang(self):
        self.server.scripted.released.wait(60)


class Seen:
    def __init__(self, kind, call):
        self.kind, self.method, self.target = kind, call.command, call.target
        self.headers, self.peer_port = call.headers, call.client_address[1]


class Server(ThreadingHTTPServer):
    request_queue_size = 1024

    def shutdown_request(self, request):
        request.close()


def validate(call):
    """Every token is the user "me"'s, unless it starts with "bad"."""
    if call.headers["X-Subject-Token"].startswith("bad"):
        return call.reply(404, error_body(404))
    return call.reply(200, token_body())


def log_in(call):
    call.body()
    call.reply(201, token_body(), [("X-Subject-Token", "issued")])


def when_released(script):
    """`script`, held back until the test sets `Scripted.released`."""

    def held(call):
        call.hang()
        script(call)

    return held


class Scripted(Address):
    """Assign a function of a `Call` to `on[kind]` to change how that kind is answered."""

    def __init__(self, host="127.0.0.1", port=None):
        super().__init__(port or free_port(), host)
        self.on = {
            "health": lambda call: call.reply(),
            "validate": validate,
            "login": log_in,
            "list": lambda call: call.reply(200, {"trusts": []}),
            "other": lambda call: call.reply(200, call.body()),
        }
        self.requests = []
        self.released = threading.Event()
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.server = type("Bound", (Server,), {"address_family": family})(
            (host, self.port), Call
        )
        self.server.scripted = self
        threading.Thread(target=self.server.serve_forever, args=[0.01]).start()

    def dispatch(self, call):
        path = call.target.split("?")[0]
        if path.endswith("/healthcheck"):
            kind = "health"
        elif path.endswith(TOKENS) and call.command in ("GET", "POST"):
            kind = "validate" if call.command == "GET" else "login"
        else:
            kind = "list" if path.endswith(LIST) else "other"
        self.requests.append(Seen(kind, call))
        self.on[kind](call)

    def seen(self, kind):
        return [request for request in self.requests if request.kind == kind]

    def close(self):
        self.released.set()
        self.server.shutdown()
        self.server.server_close()
