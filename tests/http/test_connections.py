"""Nothing is lost on HTTP/2, and no client holds up the others or a successor."""

import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import h2.events
import pytest
from lab.crowd import DATA, END_STREAM, STATES, crowd, frame
from lab.gateway import Gateway
from lab.process import wait_until
from lab.wire import Http1, Http2, head
from support.activation import activated, address_of
from support.checks import assert_rejection
from support.scripted import MINE, when_released

HOST = [("Host", "k")]
GOAWAY = bytes.fromhex("000008 07 00 00000000")
CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"


def events(client):
    """Up to the connection's end."""
    while data := client.socket.recv(16384):
        yield from client.state.receive_data(data)


@pytest.mark.parametrize("in_one_burst", [False, True])
def test_cancelled_streams_end_their_requests_and_spare_the_others(
    start, upstream, in_one_burst
):
    closed = []
    upstream.on["other"] = lambda call: closed.append(call.connection.recv(1))
    upstream.on["login"] = when_released(upstream.on["login"])
    gateway = start(upstream, https=True)
    with Http2(gateway) as client:
        login = client.send("POST", "/v3/auth/tokens", HOST, b"{}")
        if in_one_burst:
            client.flush = lambda: None
        for count in range(1, 301):
            stream = client.send("GET", "/slow", HOST)
            if not in_one_burst and count <= 20:
                wait_until(lambda n=count: len(upstream.seen("other")) == n, "it")
            client.state.reset_stream(stream)
        Http2.flush(client)
        wait_until(lambda: len(gateway.lines(status=499)) == 300, "their lines")
        wait_until(lambda: len(closed) == len(upstream.seen("other")), "their ends")
        upstream.released.set()
        assert client.reply(login).status == 201
    assert gateway.metric("backend_requests_total", result="timeout") == 0


@pytest.mark.parametrize("waits_for", ["validate", "list"])
def test_a_reset_ends_a_request_at_any_step(start, upstream, waits_for):
    # Only a list of over 1 MiB reaches the client before its end.
    trust = b'{"trustor_user_id": "me", "trustee_user_id": "you"}, '
    endless = b'HTTP/1.1 200 OK\r\n\r\n{"trusts": [' + trust * 30_000
    upstream.on["list"] = lambda call: call.wfile.write(endless)
    if waits_for == "validate":
        upstream.on["validate"] = lambda call: call.hang()
    gateway = start(upstream, https=True, keystone={"introspection_timeout": "1h"})
    with Http2(gateway) as client:
        stream = client.send("GET", MINE, [*HOST, ("X-Auth-Token", "t")])
        wait_until(lambda: upstream.seen(waits_for), "the request")
        if waits_for == "list":
            next(e for e in events(client) if isinstance(e, h2.events.DataReceived))
        client.state.reset_stream(stream)
        client.flush()
        assert gateway.logged(message="request")["error"] == "client_gone"


@pytest.mark.parametrize("cause", ["idle", "shed", "shed when new", "deadline"])
def test_goaway_comes_before_the_close(start, upstream, cause):
    settings = {"max_connections": 1, "drain_delay": "0s", "drain_timeout": "300ms"}
    settings["idle_timeout"] = "300ms" if cause == "idle" else "1h"
    gateway = start(upstream, https=True, server={**settings, "head_timeout": "1h"})
    with Http2(gateway, "127.0.0.2") as client:
        if cause == "deadline":
            upstream.on["other"] = lambda call: call.hang()
        if cause != "shed when new":
            client.send("GET", "/", HOST)
            wait_until(lambda: upstream.seen("other"), "the request")
        if cause == "deadline":
            gateway.signal(signal.SIGTERM)
            assert gateway.logged(error="stopping")["status"] == 503
        elif cause != "idle":
            assert gateway.get("/").status == 200
        assert any(
            GOAWAY in data for data in iter(lambda: client.socket.recv(9999), b"")
        )


def test_used_idle_connections_cost_no_more_than_new_ones(start, upstream):
    # An eighth of the default memory, and of the 2,000 connections that must fit in it.
    gateway = start(upstream, https=True, server={"max_buffered_bytes": 20 * 2**20})
    (used,) = (state for state in STATES if "after a 6 KB POST" in state.name)
    with crowd(gateway, used, 250, "127.0.0.2"):
        assert (gateway.metric("connections"), gateway.metric("shed_total")) == (250, 0)


@pytest.mark.parametrize("updates_every", [2**14, 2**17])
def test_a_slow_reader_gets_all_of_its_reply_after_sigterm(
    start, upstream, updates_every
):
    upstream.on["other"] = lambda call: call.reply(200, bytes(500_000))
    gateway = start(upstream, https=True, server={"drain_delay": "0s"})
    with Http2(gateway) as client:
        client.state.increment_flow_control_window(2**24)
        stream = client.send("GET", "/", HOST)
        client.state.increment_flow_control_window(2**24, stream)
        client.flush()
        received = updated = 0
        is_stopping = False
        while received < 500_000:
            # Once the request is logged, the rest of its reply waits in the kernel.
            if not is_stopping and gateway.lines(status=200):
                gateway.signal(signal.SIGTERM)
                is_stopping = True
            data = client.socket.recv(16384)
            assert data
            time.sleep(len(data) / 100_000)
            got = client.state.receive_data(data)
            received += sum(
                len(e.data) for e in got if isinstance(e, h2.events.DataReceived)
            )
            if received - updated > updates_every and received < 450_000:
                client.state.increment_flow_control_window(received - updated)
                client.flush()
                updated = received
    assert gateway.process.child.wait(20) == 0


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_a_204_with_a_length_is_a_204(start, upstream, version):
    odd = b"HTTP/1.1 204 No Content\r\nContent-Length: 4\r\nTE: gzip\r\n\r\n"
    upstream.on["other"] = lambda call: call.send_and_close(odd)
    reply = start(upstream, https=True).request("DELETE", "/", version=version)
    assert (reply.status, reply.header("Content-Length")) == (204, None)


def test_a_reply_in_small_pieces_gives_no_empty_frames(start, upstream):
    def trickle(call):
        call.wfile.write(CHUNKED)
        for piece in [b"3\r\n", b"abc", b"\r\n"] * 100 + [b"0\r\n\r\n"]:
            call.wfile.write(piece)
            time.sleep(0.002)

    upstream.on["other"], frames = trickle, []
    with Http2(start(upstream, https=True)) as client:
        client.send("GET", "/", HOST)
        for event in events(client):
            if isinstance(event, h2.events.StreamEnded):
                break
            if isinstance(event, h2.events.DataReceived):
                frames.append(event.data)
    assert b"".join(frames) == b"abc" * 100 and all(frames[:-1])


def test_streams_cannot_use_up_the_descriptors(start, upstream, cleanup):
    upstream.on["other"] = lambda call: call.hang()
    launcher = ["sh", "-c", 'ulimit -n 1024; exec "$@"', "sh"]
    gateway = start(
        upstream, https=True, launcher=launcher, keystone={"health_interval": "50ms"}
    )
    for _ in range(11):
        client = cleanup.enter_context(Http2(gateway, "127.0.0.2"))
        for _ in range(100):
            client.send("GET", "/slow", HOST)
    wait_until(
        lambda: gateway.metric("shed_total", resource="descriptors") == 1100 - 384,
        "shedding",
    )
    assert gateway.get(MINE, "t", source="127.0.0.3").status == 200
    assert [line["message"] for line in gateway.lines(level="WARN")] == [
        "too few file descriptors for server.max_connections"
    ]


def test_only_keystone_can_keep_a_successor_waiting(upstream, tmp_path, cleanup):
    upstream.on["list"] = when_released(upstream.on["list"])
    upstream.on["other"] = lambda call: call.reply(200, bytes(64 * 2**20))
    listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    address = address_of(listener)
    waits = [
        "head_timeout",
        "body_timeout",
        "send_timeout",
        "drain_delay",
        "drain_timeout",
    ]
    gateway = Gateway(tmp_path, [upstream.url], {"server": dict.fromkeys(waits, "1h")})
    with ThreadPoolExecutor() as pool, gateway.start(**activated(listener)):
        stalled, late, trickling, unread = (
            cleanup.enter_context(Http1(address)) for _ in range(4)
        )
        for client in (stalled, late):
            client.send(head("POST", "/", [*HOST, ("Content-Length", "1")]))
        trickling.send(b"GET / HT")
        unread.send(head("GET", "/", HOST))
        slow = pool.submit(address.get, MINE, "t")
        wait_until(lambda: upstream.seen("list"), "the request")
        gateway.signal(signal.SIGTERM)
        time.sleep(5)
        late.send(b"x")
        assert_rejection(late.reply(), 503, "stopping")
        upstream.released.set()
        assert (slow.result().status, gateway.process.child.wait(20)) == (200, 0)
        assert_rejection(stalled.reply(), 503, "stopping")
    assert len(gateway.lines(message="request")) == 5


def test_an_http_1_client_that_leaves_is_logged_with_keystones_status(start, upstream):
    upstream.on["other"] = when_released(lambda call: call.reply(202))
    gateway = start(upstream)
    with gateway.connect() as client:
        client.sendall(head("GET", "/", HOST))
        wait_until(lambda: upstream.seen("other"), "the request")
    upstream.released.set()
    assert gateway.logged(message="request")["status"] == 202


def test_close_counts_in_any_connection_field(start, upstream):
    fields = [("Connection", "keep-alive"), ("Connection", "x, Close")]
    upstream.on["other"] = lambda call: call.reply(200, b"", fields)
    gateway = start(upstream, server={"idle_timeout": "1h"})
    for _ in range(3):
        with Http1(gateway) as client:
            client.send(head("GET", "/", HOST + fields))
            assert (client.reply().header("Connection"), client.rest()) == (
                "close",
                b"",
            )
    assert len({request.peer_port for request in upstream.seen("other")}) == 3


@pytest.mark.parametrize(
    "codings",
    [
        b"gzip, chunked",
        b"gzip\r\nTransfer-Encoding: chunked",
        b"chunked, chunked",
        b"gzip",
    ],
)
def test_a_transfer_coding_is_never_lost(start, upstream, codings):
    coded = CHUNKED.replace(b"chunked", codings) + b"1\r\na\r\n0\r\n\r\n"
    upstream.on["other"] = lambda call: call.send_and_close(coded)
    assert_rejection(start(upstream).get("/"), 502)


@pytest.mark.parametrize("body", [b"", b"body"])
def test_a_server_may_or_may_not_take_head_for_a_head(start, upstream, body):
    answer = b"HTTP/1.1 404 Not Found\r\nContent-Length: 4\r\n\r\n" + body
    upstream.on["other"] = lambda call: call.send_and_close(answer)
    assert start(upstream).request("head", "/").status == 404
    assert upstream.seen("other")[0].method == "head"


@pytest.mark.parametrize("target", ["/", MINE])
def test_a_body_in_thousands_of_small_frames_passes(start, upstream, target):
    with Http2(start(upstream, https=True)) as client:
        stream = client.send("GET", target, [*HOST, ("X-Auth-Token", "t")], end=False)
        client.socket.sendall(
            frame(DATA, 0, stream, b"12345") * 4000
            + frame(DATA, END_STREAM, stream, b"")
        )
        reply = client.reply(stream)
    assert (reply.status, reply.body) == (
        200,
        b"12345" * 4000 if target == "/" else b'{"trusts": []}',
    )
