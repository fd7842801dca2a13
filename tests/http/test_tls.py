"""TLS on both sides, HTTP/2, and links under a prefix."""

import pytest
from lab.certificates import Authority
from lab.cloud import LIST, TOKENS
from lab.wire import Http2
from support.checks import assert_rejection
from support.scripted import MINE


@pytest.mark.parametrize("version", ["1.0", "1.1", "2"])
def test_the_same_rule_and_right_links_behind_tls_and_a_prefix(
    start, tls_keystone, authority, cloud, version
):
    admin = cloud.admin
    gateway = start(
        f"{tls_keystone.url}/v3/",
        https=True,
        keystone={"ca_file": authority.file},
        auth=cloud.service.auth_config(),
        policy={"unfiltered": "own"},
    )

    def get(target, token=admin.token):
        return gateway.get(target, token, version=version)

    for target in (f"/identity{admin.as_trustor}", f"/identity{LIST}"):
        body = get(target).json()
        assert body["links"]["self"] == gateway.url + target
        link = f"{gateway.url}/identity{LIST}/{cloud.admin_to_carol}"
        assert [trust["links"]["self"] for trust in body["trusts"]] == [link]
    assert_rejection(get(f"/identity{cloud.alice.as_trustor}"), 403)
    assert_rejection(
        get(f"/identity/v3/./OS-TRUST/trusts?trustor_user_id={admin.id}"), 400
    )
    challenge = get(f"/identity{LIST}", None).header("WWW-Authenticate")
    assert challenge == f'Keystone uri="{gateway.url}/identity/v3"'
    assert gateway.request("HEAD", f"/identity{LIST}", version=version).body == b""

    login = gateway.request(
        "POST", f"/identity{TOKENS}", body=admin.login_body(), version=version
    )
    assert login.status == 201
    assert gateway.metric("cache_learned_total") == 1


def test_the_systems_roots_are_the_default(start, tls_keystone, authority, cloud):
    gateway = start(tls_keystone, launcher=["env", f"SSL_CERT_FILE={authority.file}"])
    assert (
        gateway.get(f"/identity{cloud.bob.as_trustor}", cloud.bob.token).status == 200
    )


def test_plain_http_needs_no_roots(start, upstream):
    gateway = start(upstream, launcher=["env", "SSL_CERT_FILE=/nowhere"])
    assert gateway.get(MINE, "t").status == 200


@pytest.mark.parametrize("wrong", ["authority", "name"])
def test_an_unverified_keystone_gets_nothing(
    start, tls_keystone, authority, tmp_path, wrong
):
    url, ca_file = tls_keystone.url, Authority(tmp_path).file
    if wrong == "name":
        url, ca_file = url.replace("127.0.0.1", "localhost"), authority.file
    before = tls_keystone.calls()
    gateway = start(url, keystone={"ca_file": ca_file})
    assert_rejection(gateway.get("/identity/v3"), 503)
    assert_rejection(gateway.get(f"/identity{MINE}", "t"), 503)
    assert tls_keystone.calls() == before
    if wrong == "authority":
        assert "certificate" in gateway.logged(error="no_backend")["detail"]


def test_http_2_streams_do_not_wait_for_each_other(start, upstream):
    upstream.on["other"] = lambda call: call.hang()
    with Http2(start(upstream, https=True)) as connection:
        connection.send("GET", "/slow", [("Host", "k")])
        stream = connection.send("GET", MINE, [("Host", "k"), ("X-Auth-Token", "t")])
        assert connection.reply(stream).status == 200


def test_http_2_cookies_are_joined_for_keystone(start, upstream):
    cookies = [("Cookie", "a=1"), ("Cookie", "b=2")]
    start(upstream, https=True).get("/", headers=cookies, version="2")
    sent = upstream.seen("other")[0].headers
    assert sent.get_all("Cookie") == ["a=1; b=2"]
    assert sent["X-Forwarded-Proto"] == "https"
