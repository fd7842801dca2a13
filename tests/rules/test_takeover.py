"""The takeover rule, against a real Keystone that takes TOTP and federated log-ins."""

import json
import uuid

import pytest
from lab.cloud import TOKENS, expect
from lab.directory import Directory, LdapKeystone
from lab.keystone import Keystone
from lab.takeover import FEDERATION, METHODS, Intruder
from lab.wire import Http1, chunked, head
from support.checks import assert_rejection, calls_to

CREDENTIALS = "/v3/credentials"
ENFORCE = {"mode": "enforce"}
WAYS = {
    "totp_seed": "credential",
    "password": "password",
    "ec2_key": "credential",
    "ec2_blob": "credential",
    "ec2_blob_with_a_trust": "credential",
    "mapping": "mapping",
}


@pytest.fixture(scope="module")
def lenient(site, sqlite_cloud, tmp_path_factory):
    with Keystone(site, tmp_path_factory.mktemp("lenient"), settings=METHODS) as server:
        yield server


@pytest.mark.parametrize(("way", "change"), WAYS.items())
def test_each_way_in_works_directly_is_recorded_and_is_stopped(
    start, lenient, cloud, way, change
):
    off = start(lenient)
    audit, enforce = (
        start(lenient, takeover={"mode": m}) for m in ("audit", "enforce")
    )
    exempt = start(lenient, takeover={**ENFORCE, "exempt_user_ids": [cloud.admin.id]})
    for address, decision in [
        (lenient.address, None),
        (off, None),
        (audit, "would_deny"),
        (exempt, "exempt"),
    ]:
        victim = cloud.user()
        written, login = getattr(Intruder(cloud, address, victim), way)()
        assert login.json()["token"]["user"]["id"] == victim.id
        if decision:
            line = address.logged(rule="takeover", change=change, status=written.status)
            assert (line["decision"], line["caller"]) == (decision, cloud.admin.id)
            assert line.get("owner") == (None if way == "mapping" else victim.id)
    assert off.metric("decisions_total") == off.metric("cache_misses_total") == 0

    victim = cloud.user()
    written, login = getattr(Intruder(cloud, enforce, victim), way)()
    assert_rejection(written, 403, "log in as another")
    assert login.status in (401, 404)
    line = enforce.logged(reason="foreign_account", change=change)
    assert line.get("owner") == (
        None if way in ("mapping", "ec2_blob_with_a_trust") else victim.id
    )


def test_a_domain_pointed_at_another_ldap_server_is_a_way_in_and_is_stopped(
    start, new_keystone, cloud, tmp_path_factory, cleanup
):
    real, forged = (
        cleanup.enter_context(Directory(tmp_path_factory.mktemp("ldap"), "dana", word))
        for word in ("hers", "the admin's")
    )
    keystone, admin = new_keystone(LdapKeystone), cloud.admin.token
    domain = cloud.create("/v3/domains", domain={"name": uuid.uuid4().hex})["id"]
    path, direct = f"/v3/domains/{domain}/config", keystone.address

    def point_at(directory, way):
        body = {"config": {"url": directory.url}}
        return way.request("PATCH", f"{path}/ldap/url", admin, body=body)

    def user_with(password):
        user = {"name": "dana", "domain": {"id": domain}, "password": password}
        identity = {"methods": ["password"], "password": {"user": user}}
        reply = direct.request("POST", TOKENS, body={"auth": {"identity": identity}})
        if reply.status == 401:
            return None
        return expect(201, reply).json()["token"]["user"]["id"]

    expect(
        201, direct.request("PUT", path, admin, body={"config": real.domain_config()})
    )
    dana = user_with("hers")
    assert dana

    enforce, audit = (
        start(keystone, takeover={"mode": m}) for m in ("enforce", "audit")
    )
    assert_rejection(point_at(forged, enforce), 403, "log in as another")
    assert (user_with("hers"), user_with("the admin's")) == (dana, None)

    for way in (direct, audit):
        expect(200, point_at(forged, way))
        assert user_with("the admin's") == dana
        expect(200, point_at(real, direct))
        assert user_with("the admin's") is None
    line = audit.logged(change="domain_config", status=200)
    assert (line["decision"], line["caller"]) == ("would_deny", cloud.admin.id)


def test_ones_own_and_harmless_changes_pass(start, keystone, cloud):
    gateway, admin, user = (
        start(keystone, takeover=ENFORCE),
        cloud.user(role="admin"),
        cloud.user(),
    )
    seed = {"type": "totp", "user_id": user.id, "blob": "SEED"}
    project = cloud.projects["demo"]
    profile = {
        "id": user.id,
        "enabled": True,
        "email": "e",
        "description": "d",
        "default_project_id": project,
    }
    passwords = {"original_password": user.password, "password": "new"}
    for caller, method, path, body, status in [
        (user, "POST", CREDENTIALS, {"credential": seed}, 201),
        (
            user,
            "post",
            f"/v3/users/{user.id}/credentials/OS-EC2",
            {"tenant_id": project},
            201,
        ),
        (admin, "PATCH", f"/v3/users/{user.id}", {"user": profile}, 200),
        (admin, "PATCH", f"/v3/users/{admin.id}", {"user": {"options": {}}}, 200),
        (
            admin,
            "POST",
            "/v3/users",
            {"user": {"name": f"{user.name}-2", "password": "p"}},
            201,
        ),
        (user, "POST", f"/v3/users/{user.id}/password", {"user": passwords}, 204),
    ]:
        assert (
            gateway.request(method, path, caller.token, body=body).status == status
        ), path
    line = gateway.logged(reason="harmless")
    assert (line["owner"], line["change"]) == (user.id, "profile")


def test_other_grave_writes_never_reach_keystone(start, keystone, cloud):
    gateway, alice = start(keystone, takeover=ENFORCE), f"/v3/users/{cloud.alice.id}"
    gateway.request("PATCH", alice, cloud.admin.token)
    with calls_to(keystone) as calls:
        for method, path, body in [
            *(
                ("PATCH", alice, {"user": {key: {}}})
                for key in ("options", "name", "federated", "domain_id", "x")
            ),
            ("PATCH", f"{FEDERATION}/mappings/m", {}),
            ("PUT", f"{FEDERATION}/identity_providers/i/protocols/p", {}),
            ("PUT", "/v3/domains/default/config", {}),
            ("PATCH", "/v3/domains/default/config/ldap/url", {}),
            ("DELETE", "/v3/domains/default/config/ldap", None),
        ]:
            assert_rejection(
                gateway.request(method, path, cloud.admin.token, body=body), 403
            )
    assert calls == []


BODIES = {
    "dashed key": lambda text: text.replace(
        '"user_id": "ALICE"', '"user_id": "ME", "user-id": "ALICE"'
    ).encode(),
    "repeated key": lambda text: text.replace(
        '"user_id"', '"user_id": "ME", "user_id"'
    ).encode(),
    "repeated object": lambda text: (
        '{"credential": {"user_id": "ME"}, ' + text[1:]
    ).encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "NaN": lambda text: ('{"x": NaN, ' + text[1:]).encode(),
    "UTF-16": lambda text: text.encode("utf-16-le"),
}


@pytest.mark.parametrize("form", BODIES)
def test_a_body_that_keystone_reads_in_its_own_way_gets_400(
    start, keystone, cloud, form
):
    victim, admin = cloud.user(), cloud.admin
    text = json.dumps(
        {"credential": {"user_id": "ALICE", "type": "totp", "blob": "THE-SEED"}}
    )
    body = BODIES[form](text)
    for word, user in (("ALICE", victim), ("ME", admin)):
        encoding = "utf-16-le" if form == "UTF-16" else "utf-8"
        body = body.replace(word.encode(encoding), user.id.encode(encoding))

    def post(gateway):
        headers = {"Content-Type": "application/json"}
        reply = gateway.request("POST", CREDENTIALS, admin.token, headers, body)
        line = gateway.logged(reason="ambiguous_body")
        assert "THE-SEED" not in gateway.log.read_text()
        stored = cloud.address.get(CREDENTIALS, victim.token).json()["credentials"]
        return reply, line["decision"], len(stored)

    reply, *rest = post(
        start(keystone, takeover={**ENFORCE, "exempt_user_ids": [admin.id]})
    )
    assert_rejection(reply, 400, "standard JSON")
    assert rest == ["deny", 0]
    reply, *rest = post(start(keystone, takeover={"mode": "audit"}))
    assert (reply.status, rest) == (201, ["would_deny", 1])


def test_the_body_that_was_checked_is_the_one_that_is_sent(start, upstream):
    gateway = start(upstream, takeover=ENFORCE)
    fields = [("Host", "k"), ("X-Auth-Token", "t"), ("Transfer-Encoding", "chunked")]
    for user, status in [("me", 200), ("you", 403)]:
        body = b' {"credential" : {"user_id": "%s"}}\n' % user.encode()
        with Http1(gateway) as client:
            client.send(head("Post", "//v3/%63redentials/", fields) + chunked(body))
            reply = client.reply()
        assert reply.status == status and (reply.body == body) == (user == "me")
    assert [(r.method, r.target) for r in upstream.seen("other")] == [
        ("POST", CREDENTIALS)
    ]


def test_a_credential_cannot_be_handed_to_another(start, keystone, cloud):
    gateway, admin = start(keystone, credentials=ENFORCE), cloud.user(role="admin")
    path = f"{CREDENTIALS}/{cloud.totp_seed(admin)['id']}"
    body = {"credential": {"blob": "b", "user_id": cloud.alice.id}}
    assert_rejection(gateway.request("PATCH", path, admin.token, body=body), 403)
    assert gateway.logged(reason="foreign_credential")["owner"] == cloud.alice.id
    expect(
        200,
        gateway.request("PATCH", path, admin.token, body={"credential": {"blob": "b"}}),
    )


def test_a_second_rule_in_audit_mode_replaces_nothing_of_the_first(start, upstream):
    def changes_owners(call):
        call.body()
        owner = "me" if call.command == "GET" else "you"
        call.reply(200, {"credential": {"id": "c", "user_id": owner}})

    upstream.on["other"] = changes_owners
    modes = {"credentials": {"mode": "enforce"}, "takeover": {"mode": "audit"}}
    gateway = start(upstream, **modes)
    body = {"credential": {"blob": json.dumps({"trust_id": "another"})}}
    assert_rejection(gateway.request("PATCH", "/v3/credentials/c", "t", body=body), 403)
    assert gateway.logged(status=403)["reason"] == "foreign_credential"

    entry = {"user_id": "me", "owner_id": "*", "rules": ["credentials"]}
    entry |= {"expires": "2999-01-01T00:00:00Z", "comment": "Ticket 4711"}
    gateway.configure({"policy": {"temporary_exemptions": [entry]}})
    gateway.reload()
    assert gateway.request("PATCH", "/v3/credentials/c", "t", body=body).status == 200
    line = gateway.logged(status=200)
    assert (line["rule"], line["decision"]) == ("takeover", "would_deny")
    assert line["comment"] == "Ticket 4711"
