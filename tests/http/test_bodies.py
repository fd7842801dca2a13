"""Keystone is contacted only when the whole request is in hand."""

import json
import threading

import pytest
from lab.cloud import TOKENS
from lab.wire import Http1, Http2, chunked, head
from support.checks import assert_rejection, calls_to
from support.scripted import THEIRS

HOST = ("Host", "k")
JSON = ("Content-Type", "application/json")
CHUNKED = ("Transfer-Encoding", "chunked")
EXPECT = ("Expect", "100-continue")
LIMIT = {"max_body_bytes": 1000, "body_timeout": "1h"}


def test_stalled_uploads_take_none_of_keystones_workers(
    start, keystone, cloud, cleanup
):
    gateway = start(keystone, https=True, server={"body_timeout": "1h"})
    with calls_to(keystone) as calls:
        for _ in range(4):
            for fields, start_of_body in [
                ([CHUNKED], b"1\r\n{\r\n"),
                ([("Content-Length", "99"), EXPECT], b"{"),
                ([("Content-Length", "100000")], b" " * 70_000),
            ]:
                upload = head("POST", TOKENS, [HOST, JSON, *fields]) + start_of_body
                cleanup.enter_context(Http1(gateway)).send(upload)
            http2 = cleanup.enter_context(Http2(gateway))
            http2.send("POST", TOKENS, [HOST, JSON], b"{", end=False)
        assert (
            gateway.request("POST", TOKENS, body=cloud.bob.login_body()).status == 201
        )
    assert calls == [f"POST {TOKENS}"]


def test_http_2_is_invited_to_send_its_body(start, keystone, cloud):
    body = json.dumps(cloud.alice.login_body()).encode()
    with Http2(start(keystone, https=True)) as connection:
        stream = connection.send("POST", TOKENS, [HOST, JSON, EXPECT], end=False)
        reply = connection.reply(stream, body)
    assert connection.invited == {stream}
    assert reply.json()["token"]["user"]["id"] == cloud.alice.id


@pytest.mark.parametrize(
    ("method", "target", "length", "status"),
    [("POST", "/", "1001", 413), ("GET", THEIRS, "5", 403)],
)
def test_no_body_is_invited_that_would_be_refused(
    start, upstream, method, target, length, status
):
    gateway = start(upstream, https=True, server=LIMIT)
    fields = [HOST, EXPECT, ("Content-Length", length), ("X-Auth-Token", "t")]
    with Http1(gateway) as old, Http2(gateway) as new:
        old.send(head(method, target, fields))
        assert old.reader.peek().startswith(b"HTTP/1.1 %d " % status)
        assert_rejection(old.reply(), status)
        assert_rejection(new.reply(new.send(method, target, fields, end=False)), status)
        assert not new.invited


def test_keystone_gets_no_expectation_and_http_1_0_no_invitation(start, upstream):
    with Http1(start(upstream)) as connection:
        fields = [HOST, EXPECT, ("Content-Length", "2")]
        connection.send(head("PUT", "/", fields, "1.0") + b"hi")
        assert connection.rest().startswith(b"HTTP/1.1 200 ")
    assert upstream.seen("other")[0].headers["Expect"] is None


def test_a_body_of_unknown_length_is_refused_as_it_passes_the_limit(start, upstream):
    gateway = start(upstream, https=True, server=LIMIT)
    with Http1(gateway) as old, Http2(gateway) as new:
        old.send(head("PUT", "/", [HOST, CHUNKED]) + b"fffff\r\n" + bytes(1001))
        assert_rejection(old.reply(), 413, "max_body_bytes")
        stream = new.send("PUT", "/", [HOST], bytes(1001), end=False)
        assert_rejection(new.reply(stream), 413)
    assert upstream.seen("other") == []
    assert gateway.logged(status=413)["error"] == "body_too_large"

    with Http1(gateway) as old, Http2(gateway) as new:
        old.send(head("PUT", "/", [HOST, CHUNKED]) + chunked(bytes(1000)))
        stream = new.send("PUT", "/", [HOST], bytes(1000))
        assert old.reply().body == new.reply(stream).body == bytes(1000)


@pytest.mark.parametrize("size", [200_000, 8 * 2**20])
def test_keystones_own_limit_gets_its_own_answer(gateway, size):
    reply = gateway.request("POST", TOKENS, headers=[JSON], body=bytes(size))
    assert (reply.status, reply.header("Server")) == (413, "gunicorn")


def test_an_abandoned_body_is_not_sent(start, upstream):
    gateway = start(upstream, https=True)
    with Http1(gateway) as old, Http2(gateway) as new:
        old.send(head("PUT", "/1", [HOST, CHUNKED]) + b"1\r\na\r\n")
        new.state.reset_stream(new.send("PUT", "/2", [HOST], b"a", end=False))
        new.flush()
        old.reader.detach().close()
        old.socket.close()
        for path in ("/1", "/2"):
            assert gateway.logged(path=path)["status"] == 499
    assert upstream.seen("other") == []


def test_a_client_that_does_not_read_frees_keystone_all_the_same(start, upstream):
    is_free = threading.Event()

    def serve_until_closed(call):
        call.reply(200, bytes(200_000), [("Connection", "close")])
        call.rfile.read()
        is_free.set()

    upstream.on["other"] = serve_until_closed
    with Http2(start(upstream, https=True, server={"send_timeout": "1h"})) as client:
        stream = client.send("GET", "/", [HOST])
        assert is_free.wait(20)
        assert client.reply(stream).body == bytes(200_000)
