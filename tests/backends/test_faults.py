"""Each fault gives a clear error, forwards nothing unjudged, is not cached, and passes."""

import http.client
import json

import pytest
from lab.cloud import LIST
from lab.keystone import Keystone
from lab.process import wait_until
from lab.wire import Http1, head
from support.checks import assert_rejection, at_once, calls_to, traffic
from support.scripted import MINE, log_in, token_body, validate, when_released

AUTH = {"username": "u", "password": "p", "project_name": "service"}
GOOD = json.dumps(token_body()).encode()
CUT_SHORT = b"HTTP/1.1 200 OK\r\nContent-Length: 9999\r\n\r\n" + GOOD
FAULTS = {
    "hangs": (lambda call: call.hang(), "in time"),
    "resets": (lambda call: call.reset(), "broke"),
    "is cut short": (lambda call: call.send_and_close(CUT_SHORT), "broke"),
    "is not HTTP": (lambda call: call.send_and_close(b"SSH-2.0\r\n"), "unreadable"),
    "is huge": (lambda call: call.reply(200, GOOD + b" " * 2**21), "too large"),
    "is HTML": (lambda call: call.reply(200, b"<html>"), "unreadable"),
    "redirects": (lambda call: call.reply(302, GOOD, [("Location", "/")]), "302"),
    "429": (lambda call: call.reply(429, GOOD), "429"),
    "500": (lambda call: call.reply(500, GOOD), "500"),
    "503": (lambda call: call.reply(503), "503"),
    "has no user id": (
        lambda call: call.reply(200, {"token": {"user": {}}}),
        "unreadable",
    ),
    "has an empty user id": (
        lambda call: call.reply(200, token_body("")),
        "unreadable",
    ),
}


@pytest.mark.parametrize("auth", [{}, {"auth": AUTH}], ids=["self", "service"])
@pytest.mark.parametrize("fault", FAULTS)
def test_introspection_that(start, upstream, fault, auth):
    upstream.on["validate"], detail = FAULTS[fault]
    gateway = start(upstream, keystone={"introspection_timeout": "1s"}, **auth)
    assert_rejection(gateway.get(MINE, "t"), 503, "could not validate the token")
    assert detail in gateway.logged(reason="introspection_failed")["detail"]
    assert upstream.seen("list") == upstream.seen("other") == []

    upstream.on["validate"] = validate
    if fault == "hangs":
        # The call goes on for twice the timeout, and requests with its token share it.
        wait_until(
            lambda: gateway.metric("introspection_duration_seconds_count"), "its end"
        )
    assert gateway.get(MINE, "t").status == 200


def test_the_first_caller_hanging_up_fails_nobody(start, upstream):

    def wait_or_hang_up(index):
        if index > 0:
            return gateway.get(MINE, "t", version="2").status
        wait_until(lambda: gateway.metric("cache_misses_total") == 20, "the others")
        first.socket.close()
        first.reader.detach().close()
        upstream.released.set()
        return 200

    upstream.on["validate"] = when_released(validate)
    gateway = start(upstream, https=True)
    first = Http1(gateway)
    first.send(head("GET", MINE, [("Host", "k"), ("X-Auth-Token", "t")]))
    wait_until(lambda: upstream.seen("validate"), "the introspection")
    assert at_once(20, wait_or_hang_up) == [200] * 20
    assert len(upstream.seen("validate")) == 1


def test_a_service_token_revoked_mid_run_is_replaced(start, keystone, cloud):
    account = cloud.user(role="service", project="service")
    gateway = start(keystone, auth=account.auth_config())
    assert gateway.get(MINE, cloud.alice.token).status == 403

    # Disabling a user revokes all the tokens issued up to that second.
    for enabled in (False, True):
        body = {"user": {"enabled": enabled}}
        cloud.call("PATCH", f"/v3/users/{account.id}", cloud.admin.token, body=body)
    wait_until(
        lambda: (
            cloud.call("GET", "/v3/auth/projects", cloud.token(account)).status == 200
        ),
        "the next second",
    )
    with calls_to(keystone) as calls:
        assert gateway.get(cloud.bob.as_trustor, cloud.bob.token).status == 200
    assert [call.split()[0] for call in calls] == ["GET", "POST", "GET", "GET"]


def test_an_account_without_the_role_gets_503_after_one_retry(start, keystone, cloud):
    gateway = start(keystone, auth=cloud.carol.auth_config())
    with calls_to(keystone) as calls:
        assert_rejection(gateway.get(cloud.bob.as_trustor, cloud.bob.token), 503)
    assert [call.split()[0] for call in calls] == ["POST", "GET", "POST", "GET"]
    assert "refuses the service account" in gateway.logged(status=503)["detail"]


def test_callers_share_a_failed_login_and_the_next_one_tries_again(start, upstream):
    def refuse_when_all_wait(call):
        call.body()
        wait_until(lambda: gateway.metric("cache_misses_total") == 10, "the callers")
        call.reply(401)

    upstream.on["login"] = refuse_when_all_wait
    gateway = start(upstream, auth=AUTH, server={"threads": 1})
    for reply in at_once(10, lambda n: gateway.get(MINE, f"t{n}")):
        assert_rejection(reply, 503)
    assert len(upstream.seen("login")) == 1
    upstream.on["login"] = log_in
    assert gateway.get(MINE, "t0").status == 200


@pytest.mark.parametrize(
    ("fault", "status"), [("resets", 502), ("is not HTTP", 502), ("hangs", 504)]
)
def test_a_failed_forward_gets_the_json_shape(start, upstream, fault, status):
    upstream.on["other"] = upstream.on["list"] = FAULTS[fault][0]
    gateway = start(upstream, keystone={"response_timeout": "500ms"})
    assert_rejection(gateway.get("/v3"), status)
    assert_rejection(gateway.request("POST", "/v3", body={}), status)
    assert_rejection(gateway.get(MINE, "t"), 503)


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_a_reply_that_is_cut_short_does_not_look_whole(start, upstream, version):
    cut = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n"
    upstream.on["other"] = lambda call: call.send_and_close(cut)
    gateway = start(upstream, https=True)
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        gateway.get("/", version=version)
    assert len(upstream.seen("other")) == 1
    assert gateway.logged(error="upstream_failed")["status"] == 200


def test_keystone_killed_and_restarted_under_load(start, site, cloud, tmp_path):
    admin = cloud.admin

    def ask(target):
        return target, gateway.get(target, admin.token).status

    def wait_for(target, status):
        seen = len(results)
        wait_until(lambda: (target, status) in results[seen:], f"a {status}")

    with Keystone(site, tmp_path / "victim") as keystone:
        settings = {"auth": cloud.service.auth_config(), "cache": {"ttl": "0s"}}
        gateway = start(keystone, **settings)
        senders = [lambda: ask(admin.as_trustor), lambda: ask(LIST)] * 2
        with traffic(*senders) as results:
            wait_for(admin.as_trustor, 200)
            keystone.kill()
            wait_for(admin.as_trustor, 503)
            wait_for(LIST, 503)
            keystone.start()
            wait_for(admin.as_trustor, 200)
            wait_for(LIST, 403)
        assert f"GET {LIST}" not in keystone.calls()
    own = {(admin.as_trustor, status) for status in (200, 503)}
    assert set(results) == own | {(LIST, 403), (LIST, 503)}
