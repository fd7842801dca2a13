"""The decision table, each kind of token and each spelling, against real Keystone."""

import pytest
from lab.cloud import LIST
from lab.wire import Http1, head
from support.checks import VALIDATION, assert_rejection, calls_to


def test_own_filters_get_keystones_answer(either_gateway, cloud):
    bob = cloud.bob
    host = {"Host": either_gateway.authority}
    for target, trust in [
        (bob.as_trustor, cloud.bob_to_carol),
        (bob.as_trustee, cloud.alice_to_bob),
        (f"{bob.as_trustor}&trustee_user_id={bob.id}", cloud.bob_to_carol),
        (f"{bob.as_trustee}&trustor_user_id=", cloud.alice_to_bob),
    ]:
        reply = either_gateway.get(target, bob.token)
        assert reply.trust_ids() == [trust]
        direct = cloud.address.get(
            target.removesuffix("&trustor_user_id="), bob.token, headers=host
        )
        assert reply.body == direct.body
        assert reply.all("Vary") == ["X-Auth-Token"]


@pytest.mark.parametrize("scope", [None, {"system": {"all": True}}])
def test_an_admin_is_held_to_the_rule(either_gateway, cloud, scope):
    admin, alice = cloud.admin, cloud.alice
    token = cloud.token(admin, scope)
    assert either_gateway.get(admin.as_trustor, token).trust_ids() == [
        cloud.admin_to_carol
    ]
    for target, words in [
        (alice.as_trustor, "your own user id"),
        (cloud.bob.as_trustee, "your own user id"),
        (f"{alice.as_trustor}&trustee_user_id={admin.id}", "your own user id"),
        (f"{alice.as_trustor}&trustor_user_id={admin.id}", "your own user id"),
        (LIST, "add the filter"),
    ]:
        assert cloud.alice_to_bob in cloud.address.get(target, token).trust_ids()
        reply = either_gateway.get(target, token)
        assert_rejection(reply, 403, words)
        assert alice.id.encode() not in reply.body
    for query in [
        f"trustor_user_id={admin.id}&trustor_user_id={alice.id}",
        f"trustor_user_id={admin.id}&trustee_user_id={alice.id}",
        f"trustor%5Fuser_id={alice.id}",
        f"x=1;trustor_user_id={admin.id}",
        f"TRUSTOR_USER_ID={admin.id}",
        "trustor_user_id=",
    ]:
        assert_rejection(either_gateway.get(f"{LIST}?{query}", token), 403)


def test_a_missing_repeated_or_invalid_token_gets_401(either_gateway, cloud):
    token = ("X-Auth-Token", cloud.alice.token)
    for headers in [
        [],
        [("X-Auth-Token", "")],
        [("X-Auth-Token", "nonsense")],
        [("X_Auth_Token", cloud.alice.token)],
        [token, token],
    ]:
        reply = either_gateway.get(cloud.alice.as_trustor, headers=headers)
        assert_rejection(reply, 401)
        assert (
            reply.header("WWW-Authenticate")
            == f'Keystone uri="{either_gateway.url}/v3"'
        )


def test_each_kind_of_token_is_its_user(either_gateway, keystone, cloud):
    alice, bob = cloud.alice, cloud.bob
    rules = [{"service": "identity", "method": "GET", "path": LIST}]
    for user, token in [
        (alice, cloud.token(alice, "unscoped")),
        (alice, alice.token + "="),
        (bob, cloud.trust_token(bob, cloud.alice_to_bob)),
        (alice, cloud.application_token(alice)),
        (alice, cloud.application_token(alice, access_rules=rules)),
    ]:
        with calls_to(keystone) as calls:
            reply = either_gateway.get(user.as_trustor, token)
        assert calls[-1] == f"GET {user.as_trustor}"
        assert reply.status == cloud.address.get(user.as_trustor, token).status
        assert_rejection(
            either_gateway.get(cloud.carol.as_trustor, token), 403, "your own"
        )


def test_an_impersonating_token_needs_a_service_account(start, keystone, cloud):
    token = cloud.trust_token(cloud.carol, cloud.bob_to_carol)
    assert_rejection(
        start(keystone).get(cloud.bob.as_trustor, token), 403, "service account"
    )

    credential = cloud.application_credential(cloud.service)
    for auth in [
        cloud.service.auth_config(),
        {f"application_credential_{key}": value for key, value in credential.items()},
    ]:
        gateway = start(keystone, auth=auth)
        assert gateway.get(cloud.bob.as_trustor, token).trust_ids() == [
            cloud.bob_to_carol
        ]
        assert_rejection(gateway.get(cloud.carol.as_trustee, token), 403, "your own")


@pytest.mark.parametrize(
    ("method", "path", "header"),
    [
        ("GET", f"{LIST}//", "X-Auth-Token"),
        ("GET", f"/{LIST}", "X-Auth-Token"),
        ("GET", "/v3/OS%2DTRUST/%74rusts", "X-Auth-Token"),
        ("GET", "/v3%2FOS-TRUST%2ftrusts", "X-Auth-Token"),
        ("GET", "/v3//OS-TRUST//trusts", "X-Auth-Token"),
        ("GET", f"http://HOST{LIST}", "X-Auth-Token"),
        ("get", LIST, "X-Auth-Token"),
        ("GET", LIST, "X-Storage-Token"),
    ],
)
def test_each_spelling_is_judged_and_sent_canonically(
    gateway, keystone, cloud, method, path, header
):
    admin = cloud.admin
    path = path.replace("HOST", gateway.authority)

    def ask(user):
        target = f"{path}?trustor_user_id={user.id}"
        return gateway.request(method, target, headers={header: admin.token})

    with calls_to(keystone) as calls:
        assert_rejection(ask(cloud.alice), 403)
        assert ask(admin).trust_ids() == [cloud.admin_to_carol]
    assert calls == [VALIDATION, f"GET {admin.as_trustor}"]


def test_script_name_opens_no_way_round(start, keystone, cloud):
    gateway = start(keystone, server={"trusted_proxies": ["127.0.0.1"]})
    options = {"token": cloud.admin.token, "headers": {"SCRIPT_NAME": "/x"}}
    assert cloud.alice_to_bob in cloud.address.get(f"/x{LIST}", **options).trust_ids()
    assert_rejection(gateway.get(f"/x{LIST}", **options), 403)


def test_head_is_guarded_and_has_no_body(gateway, cloud):
    fields = [("Host", "k"), ("X-Auth-Token", cloud.admin.token)]
    with Http1(gateway) as connection:
        for user, status in [
            (cloud.alice, 403),
            (cloud.admin, 200),
            (cloud.alice, 403),
        ]:
            connection.send(head("HEAD", user.as_trustor, fields))
            reply = connection.reply("HEAD")
            assert reply.status == status
            assert int(reply.header("Content-Length")) > 0
        connection.send(head("HEAD", LIST, [*fields, ("Connection", "close")]))
        assert connection.rest().endswith(b"\r\n\r\n")
