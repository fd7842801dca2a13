"""Ways for a client to hold a connection and as much memory as it can."""

import contextlib
import socket
import ssl
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from lab.cloud import LIST, TOKENS
from lab.wire import Address, Http2, head

HOST = ("Host", "k")
LARGE = "/large"
"""The upstream must answer it with megabytes."""
DATA, HEADERS, SETTINGS, PUSH_PROMISE = 0, 1, 4, 5
END_STREAM, END_HEADERS, INITIAL_WINDOW_SIZE = 1, 4, 4
# Each byte is a whole field of HPACK's static table.
GET_ROOT, FIELDS = b"\x82\x87\x84", b"\xbc" * 3600


class _Resuming(Address):
    """Resumes one TLS session, since 10,000 whole handshakes take Python minutes."""

    def __init__(self, address: Address) -> None:
        super().__init__(address.port, address.host, address.ca_file)
        self.context = ssl.create_default_context(cafile=address.ca_file)
        self.context.maximum_version = ssl.TLSVersion.TLSv1_2
        self.session: ssl.SSLSession | None = None

    def connect(self, alpn: str = "http/1.1", source: str = "") -> socket.socket:
        plain = Address(self.port, self.host).connect(source=source)
        if not self.ca_file:
            return plain
        self.context.set_alpn_protocols([alpn])
        tls = self.context.wrap_socket(
            plain, False, True, True, self.host, self.session
        )
        self.session = tls.session
        return tls


def frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    length = struct.pack(">I", len(payload))[1:]
    return length + struct.pack(">BBI", kind, flags, stream) + payload


def _opening(data: bytes) -> Callable[[Address, str], socket.socket]:
    def open_with(gateway: Address, source: str) -> socket.socket:
        connection = gateway.connect(source=source)
        _send(connection, data)
        return connection

    return open_with


def _send(connection: socket.socket, data: bytes) -> None:
    # A client that is shed meanwhile has made its point.
    with contextlib.suppress(OSError):
        connection.sendall(data)


def _in_handshake(gateway: Address, source: str) -> socket.socket:
    hello = b"\x01\x00\xff\x00" + bytes(59_996)
    records = (hello[start : start + 15_000] for start in range(0, 60_000, 15_000))
    data = b"".join(b"\x16\x03\x01" + struct.pack(">H", len(r)) + r for r in records)
    return _opening(data)(Address(gateway.port), source)


def _streams(
    count: int, method: str, target: str, body: bytes | None = None
) -> Callable[[Address, str], socket.socket]:
    def open_with(gateway: Address, source: str) -> socket.socket:
        client = Http2(gateway, source)
        with contextlib.suppress(OSError):
            for _ in range(count):
                client.send(method, target, [HOST], body, end=body is None)
        return client.socket

    return open_with


def _used(gateway: Address, source: str) -> socket.socket:
    client = Http2(gateway, source)
    with contextlib.suppress(OSError):
        client.reply(client.send("GET", "/", [HOST]))
        client.reply(client.send("POST", TOKENS, [HOST], bytes(6000)))
    return client.socket


def _sending(
    frames: bytes, opening: tuple[str, str] | None = None
) -> Callable[[Address, str], socket.socket]:
    """Sends `frames` as they are, perhaps after the head of a request with this method and target."""

    def open_with(gateway: Address, source: str) -> socket.socket:
        client = Http2(gateway, source)
        with contextlib.suppress(OSError):
            if opening:
                client.send(*opening, [HOST], end=False)
            client.socket.sendall(frames)
        return client.socket

    return open_with


def _with_trailers(gateway: Address, source: str) -> socket.socket:
    """With no window, no reply can end."""
    client = Http2(gateway, source)
    with contextlib.suppress(OSError):
        client.state.update_settings({INITIAL_WINDOW_SIZE: 0})
        for _ in range(5):
            stream = client.send("GET", LIST, [HOST], end=False)
            client.socket.sendall(
                frame(HEADERS, END_HEADERS | END_STREAM, stream, FIELDS)
            )
    return client.socket


@dataclass(frozen=True)
class State:
    name: str
    enter: Callable[[Address, str], socket.socket]
    needs_tls: bool = False


_UPLOAD = head("POST", TOKENS, [HOST, ("Content-Length", "1000001")]) + bytes(10**6)
_LARGE_LIST = head("GET", f"{LIST}?limit=1", [HOST, ("X-Auth-Token", "t")])
_OPEN_PROMISE = frame(PUSH_PROMISE, 0, 1, struct.pack(">I", 2) + GET_ROOT + FIELDS)
_SMALL_FRAMES = frame(DATA, 0, 1, b"a") * 4000
STATES = [
    State("idle", _opening(b"")),
    State("in a 60 KB head", _opening(b"GET / HTTP/1.1\r\nA: " + b"a" * 60_000)),
    State("in a 1 MB body", _opening(_UPLOAD)),
    State("not reading", _opening(head("GET", LARGE, [HOST]))),
    State("merging lists", _opening(_LARGE_LIST)),
    State("in a 60 KB TLS handshake", _in_handshake, True),
    State("HTTP/2, idle", _streams(0, "GET", "/"), True),
    State("HTTP/2, idle after a 6 KB POST", _used, True),
    State("HTTP/2, in a head", _sending(frame(HEADERS, 0, 1, GET_ROOT + FIELDS)), True),
    State("HTTP/2, in a PUSH_PROMISE", _sending(_OPEN_PROMISE), True),
    State(
        "HTTP/2, in a 16 KB frame",
        _sending(frame(SETTINGS, 0, 0, bytes(16_380))[:-1]),
        True,
    ),
    State(
        "HTTP/2, after 4,000 small frames",
        _sending(_SMALL_FRAMES, ("POST", TOKENS)),
        True,
    ),
    State("HTTP/2, after 5 sets of trailers", _with_trailers, True),
    State("HTTP/2, in 20 bodies", _streams(20, "POST", TOKENS, bytes(3000)), True),
    State("HTTP/2, not reading 20 replies", _streams(20, "GET", LARGE), True),
]


@contextlib.contextmanager
def crowd(gateway: Address, state: State, count: int, source: str) -> Iterator[None]:
    """Tries to bring `count` connections into `state`, and holds them for the block."""
    gateway = _Resuming(gateway)
    with contextlib.ExitStack() as held:
        for _ in range(count):
            with contextlib.suppress(OSError):
                held.enter_context(state.enter(gateway, source))
        yield
