"""All other traffic passes as if the gateway were not there."""

import os
import socket
import threading

import pytest
from lab.cloud import LIST, TOKENS
from lab.wire import Http1, chunked, head
from support.checks import assert_rejection

HOST = ("Host", "id.example")


def test_real_traffic_gets_keystones_answer(gateway, cloud):
    token = cloud.admin.token
    volatile = {"date", "connection", "x-openstack-request-id", "vary"}

    def essence(reply):
        kept = sorted(f for f in reply.headers if f[0].lower() not in volatile)
        return reply.status, kept, reply.body

    for method, target, body in [
        ("GET", "/", None),
        ("GET", "/healthcheck", None),
        ("GET", "/v3//users", None),
        ("HEAD", f"/v3/users/{cloud.alice.id}", None),
        ("GET", f"{LIST}/{cloud.alice_to_bob}", None),
        ("POST", LIST, b"{not json"),
        ("DELETE", f"{LIST}/unknown", None),
        ("PATCH", "/v3/users/unknown", {"user": {}}),
    ]:
        reply = gateway.request(method, target, token, [HOST], body)
        direct = cloud.address.request(method, target, token, [HOST], body)
        assert essence(reply) == essence(direct), target
        assert reply.header("Vary").count("X-Auth-Token") == 1


def test_a_connection_outlives_keystone_closing_after_each_reply(gateway, cloud):
    assert cloud.address.get("/v3").header("Connection") == "close"
    with Http1(gateway) as connection:
        for _ in range(3):
            connection.send(head("GET", "/v3", [HOST]))
            assert connection.reply().status == 200


def test_a_chunked_login_that_expects_100_continue(gateway, cloud):
    body = str(cloud.alice.login_body()).replace("'", '"').encode()
    fields = [HOST, ("Transfer-Encoding", "chunked"), ("Expect", "100-continue")]
    with Http1(gateway) as connection:
        connection.send(
            head("POST", TOKENS, [*fields, ("Content-Type", "application/json")])
        )
        assert connection.reader.readline().startswith(b"HTTP/1.1 100 ")
        assert connection.reader.readline() == b"\r\n"
        connection.send(chunked(body))
        assert connection.reply().json()["token"]["user"]["id"] == cloud.alice.id


@pytest.mark.parametrize("method", ["GET", "PUT", "OPTIONS", "PROPFIND", "patch"])
def test_method_target_headers_and_body_are_kept(start, upstream, method):
    gateway = start(upstream)
    fields = [
        HOST,
        ("x-ODD-Case", "1"),
        ("x-ODD-Case", "2"),
        ("X_Auth_Token", "caf\xe9"),
    ]
    for target, size in [
        ("//a/../%2f%zz;b/?q=%41+&&[]=|{}", 10),
        ("/caf\xc3\xa9?", 65_536),
        ("http://id.example/v3/users", 65_537),
        ("/large", 3_000_000),
    ]:
        body = os.urandom(size)
        assert gateway.request(method, target, None, fields, body).body == body
        sent = upstream.seen("other")[-1]
        assert (sent.method, sent.target) == (method, target)
        assert set(fields) <= set(sent.headers.items())


def test_characters_that_no_url_may_hold_go_on_escaped(start, upstream):
    start(upstream).get('/a<`>?name="b"&c=%41')
    assert upstream.seen("other")[0].target == "/a%3C%60%3E?name=%22b%22&c=%41"


def test_a_connection_outlives_100_continue(start, upstream):
    fields = [HOST, ("Content-Length", "2"), ("Expect", "100-continue")]
    with Http1(start(upstream)) as connection:
        for _ in range(2):
            connection.send(head("PUT", "/", fields))
            assert connection.reader.peek().startswith(b"HTTP/1.1 100 ")
            connection.send(b"hi")
            assert connection.reply().body == b"hi"


def test_a_reply_streams(start, upstream):
    client_has_first_part = threading.Event()

    def stream(call):
        call.body()
        call.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\none\n")
        client_has_first_part.wait(60)
        call.wfile.write(b"two\n")

    upstream.on["other"] = stream
    with Http1(start(upstream)) as connection:
        connection.socket.settimeout(20)
        connection.send(head("PUT", "/", [HOST, ("Content-Length", "1")]) + b"a")
        assert b"one\n" in iter(connection.reader.readline, b"")
        client_has_first_part.set()
        assert connection.reader.readline() == b"two\n"


def test_redirects_and_repeated_cookies_pass(start, upstream):
    fields = [
        ("Location", "http://elsewhere/"),
        ("Set-Cookie", "a=1"),
        ("Set-Cookie", "b=2"),
    ]
    hop = [("Connection", "X-Hop"), ("X-Hop", "1"), ("Keep-Alive", "timeout=5")]
    upstream.on["other"] = lambda call: call.reply(302, b"", fields + hop)
    reply = start(upstream).get("/sso")
    assert reply.status == 302
    assert [field for field in reply.headers if field in fields + hop] == fields


@pytest.mark.parametrize(
    ("sent", "expected"),
    [
        ([], ["X-Auth-Token"]),
        (["Origin", "Accept-Encoding"], ["Origin, Accept-Encoding, X-Auth-Token"]),
        (["X-Auth-Token", "Origin,x-auth-token"], ["Origin, X-Auth-Token"]),
        (["*"], ["*"]),
    ],
)
def test_vary_lists_the_token_once(start, upstream, sent, expected):
    upstream.on["other"] = lambda call: call.reply(
        200, b"", [("Vary", v) for v in sent]
    )
    assert start(upstream).get("/").all("Vary") == expected


@pytest.mark.parametrize(
    "rest", [b"Transfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n", b"\r\nhi"]
)
def test_an_http_1_0_client_gets_no_chunks(start, upstream, rest):
    upstream.on["other"] = lambda call: call.send_and_close(
        b"HTTP/1.1 200 OK\r\n" + rest
    )
    gateway = start(upstream)
    with Http1(gateway) as connection:
        connection.send(b"GET / HTTP/1.0\r\n\r\n")
        assert connection.rest().endswith(b"\r\n\r\nhi")
    assert upstream.seen("other")[0].headers["Host"] == gateway.authority


def test_a_client_that_half_closes_gets_its_reply(gateway):
    with Http1(gateway) as connection:
        connection.send(head("GET", "/v3", [HOST]))
        connection.socket.shutdown(socket.SHUT_WR)
        assert connection.reply().status == 200


CLAIMS = {
    "Forwarded": "host=forged.example",
    "X-Forwarded-For": "192.0.2.7",
    "X-Forwarded-Proto": "https",
    "X-Forwarded-Host": "id.example",
    "X-Forwarded-Prefix": "/id",
    "SCRIPT_NAME": "/x",
}


def forwarding_headers_sent(gateway, upstream):
    gateway.get(
        "/", headers={**CLAIMS, "X_Forwarded_Host": "a", "X-Forwarded_For": "b"}
    )
    sent = upstream.seen("other")[-1].headers.items()
    return sorted(field for field in sent if field[0] not in ("Host", "cdn-loop"))


def test_a_strangers_forwarding_headers_are_dropped(start, upstream):
    gateway = start(upstream, server={"trusted_proxies": ["10.0.0.0/8"]})
    expected = [("X-Forwarded-For", "127.0.0.1"), ("X-Forwarded-Proto", "http")]
    assert forwarding_headers_sent(gateway, upstream) == expected
    assert gateway.logged(status=200)["client"] == "127.0.0.1"


def test_a_trusted_proxys_forwarding_headers_are_kept(start, upstream):
    gateway = start(upstream, server={"trusted_proxies": ["127.0.0.0/8"]})
    assert forwarding_headers_sent(gateway, upstream) == sorted(CLAIMS.items())
    assert gateway.logged(status=200)["client"] == "192.0.2.7"


def test_only_a_trusted_proxy_changes_keystones_links(start, keystone, cloud):
    claims = {name: value for name, value in CLAIMS.items() if name.startswith("X-")}
    for proxies in ([], ["127.0.0.1"]):
        gateway = start(keystone, server={"trusted_proxies": proxies})
        base = "https://id.example/id" if proxies else gateway.url
        reply = gateway.get(cloud.alice.as_trustor, cloud.alice.token, headers=claims)
        assert reply.json()["links"]["self"] == base + cloud.alice.as_trustor
        refusal = gateway.get(LIST, headers=claims)
        assert_rejection(refusal, 401)
        assert refusal.header("WWW-Authenticate") == f'Keystone uri="{base}/v3"'
