"""Each limit refuses clearly, and spares everyone else."""

import select

import pytest
from lab.process import wait_until
from lab.wire import Address, Http1, Http2, head
from support.checks import assert_rejection
from support.scripted import MINE

HOST = ("Host", "k")
BRIEF = "300ms"


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_size_limits(start, upstream, version):
    gateway = start(upstream, https=True)

    def get(target="/", token=None):
        return gateway.get(target, token, version=version)

    assert get("/" + "a" * 16_383).status == 200
    assert_rejection(get("/" + "a" * 16_384), 414)
    assert get(token="a" * 65_000).status == 200
    assert_rejection(get(token="a" * 65_536), 431)
    assert_rejection(gateway.get("/", headers=[("A", "b")] * 257, version=version), 431)
    assert get(MINE, "MII" + "a" * 12_288).status == 200
    assert len(upstream.seen("other")) == 2


def test_an_endless_head_is_refused_before_it_ends(start, upstream):
    with Http1(start(upstream, server={"head_timeout": "1h"})) as connection:
        connection.send(b"GET / HTTP/1.1\r\nA: " + b"a" * 500_000)
        assert_rejection(connection.reply(), 431)


def trickle(connection, piece):
    """Sends `piece` again and again, until the gateway answers."""
    for _ in range(400):
        if select.select([connection.socket], [], [], 0.05)[0]:
            return connection.reply()
        connection.send(piece)
    raise AssertionError("the gateway put up with it")


def test_a_trickled_head_gets_408(start, upstream):
    with Http1(start(upstream, server={"head_timeout": BRIEF})) as connection:
        connection.send(b"GET / HTTP/1.1\r\nA: ")
        assert_rejection(trickle(connection, b"a"), 408, "head")


@pytest.mark.parametrize("trickles", [True, False])
@pytest.mark.parametrize(
    ("framing", "piece"),
    [
        (("Content-Length", "1000"), b"a"),
        (("Content-Length", "100000"), b"a"),
        (("Transfer-Encoding", "chunked"), b"1\r\na\r\n"),
    ],
)
def test_a_slow_body_gets_408(start, upstream, framing, piece, trickles):
    with Http1(start(upstream, server={"body_timeout": BRIEF})) as connection:
        connection.send(head("POST", "/", [HOST, framing]))
        assert_rejection(trickle(connection, piece if trickles else b""), 408, "body")
    assert upstream.seen("other") == []


@pytest.mark.parametrize("fields", [[("Content-Length", "9")], []])
def test_a_slow_http_2_body_gets_408(start, upstream, fields):
    gateway = start(upstream, https=True, server={"body_timeout": BRIEF})
    with Http2(gateway) as connection:
        stream = connection.send("POST", "/", [HOST, *fields], b"a", end=False)
        assert_rejection(connection.reply(stream), 408)


def test_a_client_that_stops_reading_is_dropped(start, upstream):
    upstream.on["other"] = lambda call: call.reply(200, bytes(64 * 2**20))
    gateway = start(upstream, https=True, server={"send_timeout": BRIEF})
    with Http1(gateway) as old, Http2(gateway) as new:
        old.send(head("GET", "/1", [HOST]))
        new.send("GET", "/2", [HOST])
        for path in ("/1", "/2"):
            assert gateway.logged(path=path)["error"] == "client_gone"


def test_a_client_that_never_reads_its_refusals_is_dropped(start, upstream):
    gateway = start(upstream, server={"send_timeout": BRIEF})
    with Http1(gateway) as connection, pytest.raises(ConnectionError):
        connection.send(head("HEAD", MINE, [HOST]) * 1_000_000)


def test_idle_connections_are_closed(start, upstream, cleanup):
    gateway = start(
        upstream, https=True, server={"head_timeout": "1s", "idle_timeout": BRIEF}
    )
    used, used_http2 = (cleanup.enter_context(kind(gateway)) for kind in (Http1, Http2))
    used.send(head("GET", "/", [HOST]))
    assert used.reply().status == 200
    assert used_http2.reply(used_http2.send("GET", "/", [HOST])).status == 200
    cleanup.enter_context(Address(gateway.port).connect())
    for protocol in ("http/1.1", "h2"):
        cleanup.enter_context(gateway.connect(protocol))
    wait_until(lambda: gateway.metric("connections") == 0, "the connections to close")
    assert used.rest() == b""


def test_idle_and_slow_connections_do_not_starve_keystone(
    start, keystone, cloud, cleanup
):
    # More connections than the soft limit on descriptors that the gateway starts with.
    gateway = start(keystone, launcher=["sh", "-c", 'ulimit -Sn 256; exec "$@"', "sh"])
    openings = [
        b"",
        b"GET /v3 HTTP/1.1\r\n",
        head("POST", "/v3/auth/tokens", [HOST, ("Content-Length", "99")]),
    ]
    for number in range(600):
        cleanup.enter_context(gateway.connect()).sendall(openings[number % 3])
    assert gateway.get(cloud.bob.as_trustor, cloud.bob.token).status == 200
    assert gateway.metric("connections") >= 600
