"""HTTP clients that send exactly what they are given, however odd."""

import functools
import http.client
import io
import json
import socket
import ssl
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, cast

import h2.config
import h2.connection
import h2.events

Fields = Sequence[tuple[str, str]]


@dataclass
class Reply:
    status: int
    headers: Fields
    body: bytes

    def all(self, name: str) -> list[str]:
        return [value for key, value in self.headers if key.lower() == name.lower()]

    def header(self, name: str) -> str | None:
        return ", ".join(self.all(name)) or None

    def json(self) -> Any:
        return json.loads(self.body)

    def trust_ids(self) -> list[str]:
        return sorted(trust["id"] for trust in self.json()["trusts"])


@functools.cache
def _tls_context(ca_file: Path, alpn: str) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=ca_file)
    context.set_alpn_protocols([alpn])
    return context


@dataclass
class Address:
    port: int
    host: str = "127.0.0.1"
    ca_file: Path | None = None
    """Set for HTTPS."""

    @property
    def authority(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.port}"

    @property
    def url(self) -> str:
        return f"{'https' if self.ca_file else 'http'}://{self.authority}"

    def connect(self, alpn: str = "http/1.1", source: str = "") -> socket.socket:
        bind = (source, 0) if source else None
        plain = socket.create_connection((self.host, self.port), 60, bind)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if not self.ca_file:
            return plain
        context = _tls_context(self.ca_file, alpn)
        return context.wrap_socket(plain, server_hostname=self.host)

    def request(
        self,
        method: str,
        target: str,
        token: str | None = None,
        headers: Fields | Mapping[str, str] = (),
        body: bytes | Mapping[str, Any] | None = None,
        version: str = "1.1",
        source: str = "",
    ) -> Reply:
        """One request on a new connection. A mapping as `body` goes as JSON."""
        fields = list(headers.items() if isinstance(headers, Mapping) else headers)
        if not any(name.lower() == "host" for name, _ in fields):
            fields.insert(0, ("Host", self.authority))
        if token is not None:
            fields.append(("X-Auth-Token", token))
        if isinstance(body, Mapping):
            fields.append(("Content-Type", "application/json"))
            body = json.dumps(body).encode()
        if body is not None:
            fields.append(("Content-Length", str(len(body))))
        if version == "2":
            with Http2(self, source) as http2:
                return http2.reply(http2.send(method, target, fields, body))
        with Http1(self, source) as http1:
            http1.send(head(method, target, fields, version) + (body or b""))
            return http1.reply(method)

    def get(self, target: str, token: str | None = None, **options: Any) -> Reply:
        return self.request("GET", target, token, **options)


def head(method: str, target: str, fields: Fields, version: str = "1.1") -> bytes:
    lines = [f"{method} {target} HTTP/{version}", *(f"{k}: {v}" for k, v in fields)]
    return "\r\n".join([*lines, "", ""]).encode("latin-1")


def chunked(body: bytes) -> bytes:
    """`body` as one chunk, and the end."""
    return b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)


class _Connection:
    socket: socket.socket

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()


class _SharedReader(io.BufferedReader):
    """Stays open from reply to reply, and stands in for a socket in `http.client`."""

    def makefile(self, _mode: str) -> Self:
        return self

    def close(self) -> None:
        pass


class Http1(_Connection):
    def __init__(self, address: Address, source: str = "") -> None:
        self.socket = address.connect(source=source)
        self.reader = _SharedReader(socket.SocketIO(self.socket, "rb"))

    def send(self, data: bytes) -> None:
        self.socket.sendall(data)

    def reply(self, method: str = "GET") -> Reply:
        source = cast(socket.socket, self.reader)
        response = http.client.HTTPResponse(source, method=method.upper())
        response.begin()
        return Reply(response.status, response.getheaders(), response.read())

    def rest(self) -> bytes:
        """All that comes until the other side closes."""
        return self.reader.read()


class Http2(_Connection):
    def __init__(self, address: Address, source: str = "") -> None:
        self.socket = address.connect("h2", source)
        self.invited: set[int] = set()
        """The streams that got `100 Continue`."""
        config = h2.config.H2Configuration(
            header_encoding="latin-1",
            validate_outbound_headers=False,
            normalize_outbound_headers=False,
        )
        self.state = h2.connection.H2Connection(config)
        self.state.initiate_connection()
        self.flush()

    def flush(self) -> None:
        self.socket.sendall(self.state.data_to_send())

    def send(
        self,
        method: str,
        target: str,
        fields: Fields,
        body: bytes | None = None,
        end: bool = True,
    ) -> int:
        lowered = [(name.lower(), value) for name, value in fields]
        pseudo = [(":method", method), (":scheme", "https"), (":path", target)]
        pseudo += [(":authority", value) for name, value in lowered if name == "host"]
        rest = [field for field in lowered if field[0] != "host"]
        stream = self.state.get_next_available_stream_id()
        self.state.send_headers(stream, pseudo + rest, end_stream=end and not body)
        if body:
            self.state.send_data(stream, body, end_stream=end)
        self.flush()
        return stream

    def reply(self, stream: int, body: bytes = b"") -> Reply:
        """Sends `body` if it is invited. Raises `ConnectionError` if the stream is
        reset or the connection ends."""
        fields: Fields = []
        parts: list[bytes] = []
        while data := self.socket.recv(65536):
            for event in self.state.receive_data(data):
                if getattr(event, "stream_id", None) != stream:
                    continue
                if isinstance(event, h2.events.ResponseReceived):
                    fields = cast(Fields, event.headers)
                elif isinstance(event, h2.events.InformationalResponseReceived):
                    self.invited.add(stream)
                    self.state.send_data(stream, body, end_stream=True)
                elif isinstance(event, h2.events.DataReceived):
                    parts.append(event.data)
                    self.state.acknowledge_received_data(len(event.data), stream)
                elif isinstance(event, h2.events.StreamEnded):
                    return Reply(int(fields[0][1]), fields[1:], b"".join(parts))
                elif isinstance(event, h2.events.StreamReset):
                    raise ConnectionResetError("the stream was reset")
            self.flush()
        raise ConnectionAbortedError("the connection ended")
