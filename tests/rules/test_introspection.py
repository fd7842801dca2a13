"""Only Keystone's own answer about a token counts."""

import pytest
from support.checks import VALIDATION, assert_rejection, calls_to
from support.scripted import MINE

PAGE = [("Content-Type", "text/html")]
FOREIGN = {
    "a 404 page": lambda call: call.reply(404, b"<h1>Not Found</h1>", PAGE),
    "an empty 404": lambda call: call.reply(404),
    "a default page": lambda call: call.reply(200, b"<h1>It works</h1>", PAGE),
    "basic auth": lambda call: call.reply(401, b"", [("WWW-Authenticate", "Basic")]),
    "a 403 page": lambda call: call.reply(403, b"<h1>Forbidden</h1>", PAGE),
    "another API": lambda call: call.reply(404, {"itemNotFound": {"code": 404}}),
    "a redirect": lambda call: call.reply(301, b"", [("Location", "https://k/")]),
}


@pytest.mark.parametrize("impersonation", [False, True])
def test_a_trust_that_no_longer_holds_gets_403(
    either_gateway, keystone, cloud, impersonation
):
    trustor, trustee = cloud.user(), cloud.user()
    token = cloud.trust_token(trustee, cloud.trust(trustor, trustee, impersonation))
    grant = f"/v3/projects/{cloud.projects['demo']}/users/{trustor.id}/roles"
    cloud.call("DELETE", f"{grant}/{cloud.roles['member']}", cloud.admin.token)
    assert cloud.address.get(trustee.as_trustee, token).status == 403

    assert either_gateway.get(MINE, cloud.alice.token).status == 403
    with calls_to(keystone) as calls:
        reply = either_gateway.get(trustee.as_trustee, token)
    assert_rejection(reply, 403, "no longer honours")
    assert calls == [VALIDATION]
    either_gateway.logged(reason="token_forbidden")


def test_a_token_whose_user_or_trust_is_gone_gets_401(either_gateway, cloud):
    user = cloud.user()
    trust = cloud.trust(cloud.bob, user)
    delegated = cloud.trust_token(user, trust)
    for path, token in [
        (f"/v3/OS-TRUST/trusts/{trust}", delegated),
        (f"/v3/users/{user.id}", user.token),
    ]:
        assert cloud.call("DELETE", path, cloud.admin.token).status == 204
        assert_rejection(either_gateway.get(user.as_trustee, token), 401)


@pytest.mark.parametrize("kind", FOREIGN)
def test_another_web_server_gets_no_traffic(start, keystone, upstream, cloud, kind):
    upstream.on = dict.fromkeys(upstream.on, FOREIGN[kind])
    gateway = start(upstream, keystone)
    assert "not Keystone's" in gateway.logged(message="backend is unhealthy")["detail"]
    for _ in range(3):
        assert gateway.get(cloud.bob.as_trustor, cloud.token(cloud.bob)).status == 200
    assert upstream.seen("list") == []


def test_a_passing_health_check_does_not_make_a_server_keystone(start, new_upstream):
    other, real = new_upstream(), new_upstream()
    other.on["validate"] = other.on["other"] = FOREIGN["an empty 404"]
    gateway = start(other, real, keystone={"health_interval": "50ms"})
    assert [gateway.get(MINE, f"t{n}").status for n in range(4)] == [200] * 4
    assert gateway.logged(message="backend is unhealthy")["backend"] == other.authority


def test_a_keystone_without_a_health_check_is_healthy(start, keystone):
    start(keystone, keystone={"health_path": "/nowhere"}).wait_ready()


def test_a_token_that_the_server_will_not_take_gets_its_4xx(either_gateway, cloud):
    token = "MII" + "a" * 12_288
    status = cloud.address.get(MINE, token).status
    assert status in (400, 431)
    assert_rejection(either_gateway.get(MINE, token), status, "token")
