"""What the cache saves Keystone, and when it lets go."""

import pytest
from lab.cloud import TOKENS
from lab.keystone import Keystone
from support.checks import VALIDATION, assert_rejection, at_once, calls_to
from support.scripted import MINE

SERVICE_LOGIN = "POST /v3/auth/tokens?nocatalog"


def test_100_requests_with_one_new_token_cost_one_introspection(
    either_gateway, keystone, cloud
):
    token = cloud.token(cloud.alice)
    with calls_to(keystone) as calls:
        replies = at_once(
            100, lambda _: either_gateway.get(cloud.bob.as_trustor, token)
        )
    assert {reply.status for reply in replies} == {403}
    assert calls in ([VALIDATION], [SERVICE_LOGIN, VALIDATION])

    with calls_to(keystone) as calls:
        assert (
            either_gateway.get(cloud.bob.as_trustor, token).status == replies[0].status
        )
    assert calls == []


def test_expiry_ends_an_entry_and_renews_the_service_token(
    start, site, cloud, tmp_path, clock
):
    with Keystone(site, tmp_path / "brief", token_seconds=200) as brief:
        auth = cloud.service.auth_config()
        gateway = start(brief, auth=auth, launcher=clock.launcher)
        login = brief.address.request("POST", TOKENS, body=cloud.alice.login_body())
        token = login.header("X-Subject-Token")
        assert gateway.get(MINE, token).status == 403
        # Past four fifths of the service token's life.
        clock.advance(161)
        with calls_to(brief) as calls:
            assert gateway.get(MINE, cloud.bob.token).status == 403
        assert calls == [SERVICE_LOGIN, VALIDATION]
        # Keystone's own clock has not moved, so a revocation stands in for the expiry there.
        cloud.revoke(token)
        assert gateway.get(MINE, token).status == 403
        clock.advance(40)
        assert_rejection(gateway.get(MINE, token), 401)


def test_a_revocation_that_passes_through_drops_the_entry(either_gateway, cloud):
    token = cloud.token(cloud.alice)
    subject = {"X-Subject-Token": token}
    assert either_gateway.get(MINE, token).status == 403
    assert (
        either_gateway.request("DELETE", TOKENS, cloud.bob.token, subject).status == 403
    )
    assert either_gateway.metric("cache_entries") == 1
    assert either_gateway.request("DELETE", TOKENS, token, subject).status == 204
    assert_rejection(either_gateway.get(MINE, token), 401)


def test_a_token_revoked_elsewhere_gets_no_data_and_is_dropped(either_gateway, cloud):
    token = cloud.token(cloud.alice)
    assert either_gateway.get(cloud.alice.as_trustor, token).status == 200
    cloud.revoke(token)
    from_keystone = either_gateway.get(cloud.alice.as_trustor, token)
    assert (from_keystone.status, from_keystone.header("Server")) == (401, "gunicorn")
    assert_rejection(either_gateway.get(cloud.alice.as_trustor, token), 401)


@pytest.mark.parametrize("learns", [True, False])
def test_a_login_and_a_list_cost_two_calls(start, keystone, cloud, learns):
    alice = cloud.alice
    gateway = start(keystone, cache={"learn_from_logins": learns})
    with calls_to(keystone) as calls:
        login = gateway.request("POST", TOKENS, body=alice.login_body())
        token = login.header("X-Subject-Token")
        assert gateway.get(alice.as_trustor, token).trust_ids() == [cloud.alice_to_bob]
        assert_rejection(gateway.get(cloud.bob.as_trustor, token), 403)
    extra = [] if learns else [VALIDATION]
    assert calls == [f"POST {TOKENS}", *extra, f"GET {alice.as_trustor}"]
    assert (
        gateway.logged(status=403)["audit_id"] == login.json()["token"]["audit_ids"][0]
    )


def test_learning_does_not_change_an_impersonating_tokens_answer(either_gateway, cloud):
    body = cloud.carol.login_body({"OS-TRUST:trust": {"id": cloud.bob_to_carol}})
    seen = either_gateway.request("POST", TOKENS, body=body).header("X-Subject-Token")
    expected = 200 if "auth" in either_gateway.settings else 403
    for token in (seen, cloud.issue(body)):
        assert either_gateway.get(cloud.bob.as_trustor, token).status == expected
