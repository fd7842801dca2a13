"""No request reaches Keystone unjudged, and no reply goes to the wrong client."""

import contextlib
import time

import pytest
from lab.process import wait_until
from lab.servers import Uwsgi
from lab.wire import Http1, Http2, chunked, head
from support.checks import assert_rejection, calls_to
from support.scripted import MINE, THEIRS

HOST = ("Host", "k")
TOKEN = ("X-Auth-Token", "t")
SMUGGLED = head("GET", THEIRS, [HOST, TOKEN])
LENGTH = ("Content-Length", str(len(SMUGGLED)))
CHUNKED = ("Transfer-Encoding", "chunked")


@pytest.mark.parametrize(
    "fields",
    [
        [LENGTH, CHUNKED],
        [CHUNKED, ("Content-Length", "0")],
        [LENGTH, ("Content-Length", "0")],
        [("Content-Length", "+5")],
        [("Transfer-Encoding", "identity, chunked")],
        [("Transfer-Encoding ", "chunked")],
        [("A", "b\r\n Transfer-Encoding: chunked")],
    ],
)
def test_ambiguous_framing_gets_400_and_a_close(gateway, keystone, fields):
    with calls_to(keystone) as calls, Http1(gateway) as connection:
        connection.send(head("POST", "/v3", [HOST, *fields]) + b"0\r\n\r\n" + SMUGGLED)
        assert_rejection(connection.reply(), 400)
        assert connection.rest() == b""
    assert calls == []


@pytest.mark.parametrize(
    ("request_head", "status"),
    [
        (b"\x16\x03\x01\x02\x00\x01", 400),
        (b"GET /a b HTTP/1.1\r\n\r\n", 400),
        (b"GET /a\xffb HTTP/1.1\r\n\r\n", 400),
        (b"GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n", 400),
        (b"GET http://a/ HTTP/1.1\r\nHost: b\r\n\r\n", 400),
        (
            b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
            400,
        ),
        (b"CONNECT k:80 HTTP/1.1\r\nHost: k:80\r\n\r\n", 405),
    ],
)
def test_what_is_not_http_gets_the_json_shape(start, upstream, request_head, status):
    gateway = start(upstream)
    with Http1(gateway) as connection:
        connection.send(request_head)
        assert_rejection(connection.reply(), status)
    assert gateway.logged(status=status)["error"]


@pytest.mark.parametrize("pause", [0, 0.001])
def test_pipelined_requests_are_each_judged_and_answered_in_order(
    gateway, keystone, cloud, pause
):
    admin = cloud.admin
    fields = [HOST, ("X-Auth-Token", admin.token)]
    stream = b"".join(
        [
            head("GET", admin.as_trustor, fields),
            head("GET", cloud.alice.as_trustor, fields),
            head("POST", "/v3/users", [*fields, ("Content-Length", "2")]) + b"{}\r\n",
            head("GET", cloud.bob.as_trustor, fields),
            head("GET", "/v3/nowhere", fields),
        ]
    )
    size = 20 if pause else len(stream)
    with calls_to(keystone) as calls, Http1(gateway) as connection:
        for offset in range(0, len(stream), size):
            connection.send(stream[offset : offset + size])
            time.sleep(pause)
        assert [connection.reply().status for _ in range(5)] == [
            200,
            403,
            400,
            403,
            404,
        ]
    assert calls[1:] == [f"GET {admin.as_trustor}", "POST /v3/users", "GET /v3/nowhere"]


def test_nothing_after_a_chunked_request_is_served(start, upstream):
    with Http1(start(upstream)) as connection:
        connection.send(
            head("POST", "/", [HOST, CHUNKED]) + b"1\r\na\r\n0\r\n\r\n" + SMUGGLED
        )
        reply = connection.reply()
        assert (reply.body, reply.header("Connection")) == (b"a", "close")
        assert connection.rest() == b""
    assert upstream.seen("list") == []


def test_a_refused_requests_body_is_never_read_as_a_request(start, upstream):
    body = head("GET", "/inner", [HOST]) * 20_000
    with Http1(start(upstream)) as connection:
        connection.send(
            head("GET", THEIRS, [HOST, TOKEN, ("Content-Length", str(len(body)))])
            + body
        )
        assert_rejection(connection.reply(), 403)
        assert connection.rest() == b""
    assert upstream.seen("other") == []


@pytest.mark.parametrize(
    ("framing", "body"),
    [
        (LENGTH, SMUGGLED),
        (CHUNKED, chunked(SMUGGLED)),
    ],
)
def test_the_body_of_an_allowed_list_is_dropped(start, upstream, framing, body):
    rest = []

    def read_to_the_end(call):
        call.reply(200, {"trusts": []})
        rest.append(call.rfile.read())

    upstream.on["list"] = read_to_the_end
    gateway = start(upstream)
    with Http1(gateway) as connection:
        connection.send(head("GET", MINE, [HOST, TOKEN, framing]) + body)
        assert connection.reply().status == 200
    assert wait_until(lambda: rest, "the upstream connection to end") == [b""]


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_a_server_that_leaves_a_body_unread_cannot_mix_replies_up(
    start, upstream, version
):
    upstream.on["other"] = lambda call: call.reply(200, call.target.encode())
    gateway = start(upstream, https=True)
    for _ in range(10):
        assert gateway.get("/first", body=SMUGGLED, version=version).body == b"/first"
        assert gateway.get("/second", version=version).body == b"/second"
    assert upstream.seen("list") == []


def test_connection_cannot_take_a_bodys_length_away(start, upstream):
    headers = {"Connection": "Content-Length, Host, X-Hop", "X-Hop": "1"}
    assert (
        start(upstream).request("POST", "/", None, headers, SMUGGLED).body == SMUGGLED
    )
    (sent,) = upstream.seen("other")
    assert (sent.headers["Content-Length"], sent.headers["X-Hop"]) == (LENGTH[1], None)


def test_headers_that_imitate_framing_are_dropped(start, upstream):
    imitations = {"Content_Length": "0", "Transfer_Encoding": "chunked"}
    start(upstream).request("POST", "/", None, imitations, SMUGGLED)
    assert [name for name in upstream.seen("other")[0].headers if "_" in name] == []


def test_introspection_shares_no_connection_with_clients(start, upstream):
    gateway = start(upstream)
    for number in range(5):
        gateway.get(MINE, f"t{number}")
    lists, validations = (
        {r.peer_port for r in upstream.seen(k)} for k in ("list", "validate")
    )
    assert (len(lists), len(validations), lists & validations) == (1, 1, set())


def test_a_chunked_body_goes_on_with_its_length(start, upstream):
    with Http1(start(upstream)) as connection:
        connection.send(head("POST", "/", [HOST, CHUNKED]) + chunked(SMUGGLED))
        assert connection.reply().body == SMUGGLED
    sent = upstream.seen("other")[0].headers
    assert (sent["Content-Length"], sent["Transfer-Encoding"]) == (LENGTH[1], None)


def test_uwsgi_finds_no_request_in_a_body(start, new_keystone):
    uwsgi = new_keystone(Uwsgi)
    hidden = head("GET", "/v3/hidden", [HOST])
    forms = [
        head(method, "/v3", [HOST, framing]) + body
        for method in ("GET", "POST")
        for framing, body in [
            (CHUNKED, chunked(b"GET / HTTP/1.1\r\n\r\n" + hidden)),
            (CHUNKED, chunked(hidden)),
            (("Content-Length", str(len(hidden))), hidden),
        ]
    ]

    def hidden_calls(address):
        with calls_to(uwsgi) as calls:
            for form in forms:
                head_end = form.index(b"\r\n\r\n") + 4
                with Http1(address) as connection:
                    connection.send(form[:head_end])
                    time.sleep(0.05)
                    connection.send(form[head_end:])
                    connection.reply()
                    time.sleep(0.1)
        assert len(calls) >= len(forms)
        return [call for call in calls if not call.endswith(" /v3")]

    assert hidden_calls(uwsgi.address), "the control: directly, it does"
    assert hidden_calls(start(uwsgi)) == []


def test_http_2_cannot_announce_a_body_that_it_does_not_send(start, upstream):
    # On a pooled connection, Keystone would take the next request for that body.
    with pytest.raises(ConnectionError):
        start(upstream, https=True).get("/", headers=[LENGTH], version="2")
    assert upstream.seen("other") == []


def test_a_surplus_reply_goes_to_nobody(start, upstream):
    one = b"HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n"
    upstream.on["other"] = lambda call: call.wfile.write(one + b"mine" + one + b"more")
    gateway = start(upstream)
    assert [gateway.get("/").body for _ in range(5)] == [b"mine"] * 5


@pytest.mark.parametrize("protocol", ["websocket", "h2c"])
def test_upgrade_opens_no_tunnel(start, upstream, protocol):
    gateway = start(upstream)
    upgrade = [("Connection", "Upgrade"), ("Upgrade", protocol)]
    with Http1(gateway) as connection:
        connection.send(head("GET", "/", [HOST, *upgrade]) + SMUGGLED)
        assert connection.reply().status == 200
        assert_rejection(connection.reply(), 403)
    assert upstream.seen("other")[0].headers["Upgrade"] is None

    upstream.on["other"] = lambda call: call.reply(101, b"", upgrade)
    for headers in (upgrade, []):
        assert_rejection(gateway.get("/", headers=headers), 502)
    assert upstream.seen("list") == []


@pytest.mark.parametrize(
    ("target", "fields", "body"),
    [
        ("/", [("Content-Length", "0")], SMUGGLED),
        ("/", [CHUNKED], b"0\r\n\r\n" + SMUGGLED),
        ("/", [("A", "b\r\n\r\n" + SMUGGLED.decode())], None),
        ("/ HTTP/1.1\r\n\r\n" + SMUGGLED.decode(), [], None),
    ],
)
def test_http_2_cannot_spell_a_second_request(start, upstream, target, fields, body):
    gateway = start(upstream, https=True)
    with Http2(gateway) as connection, contextlib.suppress(ConnectionError):
        connection.reply(connection.send("POST", target, [HOST, *fields], body))
    assert gateway.get("/after", version="2").status == 200
    assert upstream.seen("list") == []
