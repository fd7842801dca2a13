"""Audit mode, exemptions, and lists with no filter."""

import pytest
from lab.cloud import LIST
from support.checks import assert_rejection, calls_to

OWN = {"unfiltered": "own"}


def test_audit_mode_forwards_what_it_would_refuse(start, keystone, cloud):
    gateway = start(keystone, policy={"mode": "audit"})
    admin = cloud.admin.token
    for target, token, reason in [
        (cloud.alice.as_trustor, admin, "foreign_filter"),
        (LIST, admin, "unfiltered"),
        (LIST, None, "token_missing"),
        (LIST, "nonsense", "token_invalid"),
        ("/v3/./OS-TRUST/trusts", admin, "ambiguous_target"),
    ]:
        reply = gateway.get(target, token)
        direct = cloud.address.get(target, token, headers={"Host": gateway.authority})
        assert (reply.status, reply.body) == (direct.status, direct.body)
        assert gateway.logged(reason=reason)["decision"] == "would_deny"
        assert (
            gateway.metric("decisions_total", outcome="would_deny", reason=reason) == 1
        )
    assert gateway.logged(reason="foreign_filter")["caller"] == cloud.admin.id


@pytest.mark.parametrize(
    ("key", "reason", "exempts_project_scope"),
    [
        ("exempt_user_ids", "exempt_user", True),
        ("exempt_roles", "exempt_role", True),
        ("exempt_system_roles", "exempt_system_role", False),
    ],
)
def test_an_exemption_is_used_logged_and_counted(
    start, keystone, cloud, key, reason, exempts_project_scope
):
    admin = cloud.admin
    gateway = start(keystone, policy={key: [admin.id if "user" in key else "ADMIN"]})
    system_token = cloud.token(admin, {"system": {"all": True}})
    for target in (cloud.alice.as_trustor, LIST):
        assert cloud.alice_to_bob in gateway.get(target, system_token).trust_ids()
    status = gateway.get(LIST, admin.token).status
    assert status == (200 if exempts_project_scope else 403)
    assert_rejection(gateway.get(cloud.alice.as_trustor, cloud.bob.token), 403)
    assert gateway.logged(decision="exempt", reason=reason)["caller"] == admin.id
    assert (
        gateway.metric("decisions_total", outcome="exempt", reason=reason)
        == 2 + exempts_project_scope
    )


def test_forward_leaves_an_unfiltered_list_to_keystone(start, keystone, cloud):
    gateway = start(keystone, policy={"unfiltered": "forward"})
    assert cloud.alice_to_bob in gateway.get(LIST, cloud.admin.token).trust_ids()
    refused = gateway.get(LIST, cloud.alice.token)
    assert (refused.status, refused.header("Server")) == (403, "gunicorn")
    assert_rejection(gateway.get(cloud.alice.as_trustor, cloud.admin.token), 403)


def test_own_merges_both_lists(start, keystone, cloud):
    gateway = start(keystone, policy=OWN)
    user, other = cloud.user(), cloud.user()
    made = [cloud.trust(*pair) for pair in [(user, other), (other, user), (user, user)]]
    cloud.trust(other, other)
    halves = [
        gateway.get(t, user.token).json() for t in (user.as_trustor, user.as_trustee)
    ]
    by_id = {trust["id"]: trust for half in halves for trust in half["trusts"]}

    with calls_to(keystone) as calls:
        reply = gateway.get(LIST, user.token, headers={"Accept-Encoding": "gzip"})
    assert sorted(calls) == [f"GET {user.as_trustee}", f"GET {user.as_trustor}"]
    assert reply.trust_ids() == sorted(made)
    links = {"self": gateway.url + LIST, "next": None, "previous": None}
    assert reply.json() == {"trusts": list(by_id.values()), "links": links}
    assert gateway.logged(decision="merge")["request_id"] == reply.header(
        "x-openstack-request-id"
    )

    head = gateway.request("HEAD", LIST, user.token)
    for name in ("Content-Length", "Content-Type", "Vary"):
        assert head.all(name) == reply.all(name) != []
    assert gateway.get(f"{LIST}?trustor_user_id=", cloud.admin.token).trust_ids() == [
        cloud.admin_to_carol
    ]


def test_own_passes_keystones_refusals_on(start, keystone, cloud):
    gateway = start(keystone, policy=OWN)
    delegated = gateway.get(LIST, cloud.application_token(cloud.alice))
    assert delegated.status == 403
    assert b"Delegated tokens" in delegated.body

    token = cloud.token(cloud.alice)
    assert gateway.get(LIST, token).status == 200
    cloud.revoke(token)
    assert gateway.get(LIST, token).status == 401
    assert_rejection(gateway.get(LIST, token), 401)
