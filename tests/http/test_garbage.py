"""Nothing that a client or Keystone sends causes a panic, in pingora's parsers or ours."""

import contextlib
import random
import socket

from lab.wire import Http1
from support.checks import assert_no_panic
from support.scripted import MINE, validate

ROUNDS = 400
PIECES = [
    *[b"\r\n", b"\n", b"\r", b" ", b":", b"\0", b"\xff", b"%", b"#", b"-1", b",", b";"],
    *[b"f" * 16, b"f" * 15 + b"e", b"8" + b"0" * 15, str(2**64 - 1).encode()],
    *[b"\r\nUpgrade: a", b"\r\nConnection: a, host", b"\r\nExpect: 100-continue"],
]
CHUNKS = b"Transfer-Encoding: chunked\r\n\r\n|2|\r\n{}\r\n|0|\r\nA: b\r\n\r\n"
LENGTH = b"Content-Length: |2|\r\n\r\n{}"
REQUESTS = [
    b"GET |%s| HTTP/1.|1|\r\nHost: |k|\r\nX-Auth-Token: |t|\r\n\r\n" % MINE.encode(),
    b"|GET| |http://k/v3| HTTP/1.1\r\nHost: k\r\nX-Forwarded-For: |::1|\r\n\r\n",
    b"POST /v3/auth/tokens HTTP/1.1\r\nHost: k||\r\n" + CHUNKS,
    b"POST /v3/auth/tokens HTTP/1.1\r\nHost: k||\r\n" + LENGTH,
]
REPLIES = [
    b"HTTP/1.|1| |200| |OK|\r\nVary: |a|\r\n" + CHUNKS,
    b"HTTP/1.1 |100| Go\r\n\r\nHTTP/1.1 |201| OK\r\nX-Subject-Token: |t|\r\n" + LENGTH,
]


def mutated(rng, templates):
    """Damages one or two of the parts between bars, more often those that are values."""
    parts = rng.choice(templates).split(b"|")
    for _ in range(rng.randint(1, 2)):
        index = rng.choice([*range(len(parts)), *[*range(1, len(parts), 2)] * 3])
        cut = rng.randint(0, len(parts[index]))
        kept = rng.choice([b"", parts[index]])
        parts[index] = kept[:cut] + rng.choice(PIECES) + kept[cut:]
    return b"".join(parts)


def assert_unharmed(gateway, upstream):
    upstream.on.update(validate=validate, list=lambda c: c.reply(200, {"trusts": []}))
    assert gateway.get(MINE, "new").status == 200
    assert_no_panic(gateway)
    assert len({line["status"] for line in gateway.lines(message="request")}) > 2


def test_damaged_requests(start, upstream):
    gateway = start(upstream, server={"trusted_proxies": ["127.0.0.1"]})
    rng = random.Random(1)
    for _ in range(ROUNDS):
        with Http1(gateway) as connection, contextlib.suppress(OSError):
            connection.send(mutated(rng, REQUESTS))
            connection.socket.shutdown(socket.SHUT_WR)
            connection.rest()
    assert_unharmed(gateway, upstream)


def test_damaged_replies(start, upstream):
    rng = random.Random(2)
    for kind in ("validate", "login", "other"):
        upstream.on[kind] = lambda call: call.send_and_close(mutated(rng, REPLIES))
    gateway = start(upstream)
    for _ in range(ROUNDS):
        with Http1(gateway) as connection, contextlib.suppress(OSError):
            connection.send(rng.choice(REQUESTS).replace(b"|", b""))
            connection.socket.shutdown(socket.SHUT_WR)
            connection.rest()
    assert_unharmed(gateway, upstream)
