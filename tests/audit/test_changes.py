"""The `changes` rule, on MariaDB: every write has its event, and no reply changes."""

import uuid

import pytest
from lab.cloud import LIST, TOKENS, expect
from lab.gateway import FURTHER_RULES, RECORDING, Gateway
from support.checks import calls_to, line_of, report_rows, stop
from support.routes import TOKEN_ROUTES, installed_routes
from support.scripted import error_body

CREDENTIALS = "/v3/credentials"

pytestmark = pytest.mark.mariadb


def test_every_write_to_every_route_is_recorded_or_only_about_tokens(
    start, keystone, cloud
):
    routes, _ = installed_routes()
    gateway, replies = start(keystone, **RECORDING), {}
    for route in routes:
        path = route.replace("*", "unknown") or "/"
        for method in ("POST", "PUT", "PATCH", "DELETE"):
            reply = gateway.request(method, path, cloud.bob.token, body={})
            replies[method, path] = reply.header("x-openstack-request-id")
    stop(gateway)
    events = {
        (line["method"], line["path"])
        for line in gateway.lines(rule="changes", caller=cloud.bob.id)
        if "seq" in line and "outcome" in line
    }
    assert set(replies) - events == {
        (method, path)
        for method, path in replies
        if method == "POST" and TOKEN_ROUTES.fullmatch(path)
    }


@pytest.mark.parametrize("mode", ["off", "enforce"])
def test_an_intruders_writes_are_one_row_each(start, keystone, cloud, mode):
    admin, erin = cloud.user(role="admin"), cloud.user()
    rules = {rule: {"mode": mode} for rule in FURTHER_RULES}
    gateway, project = start(keystone, **rules, **RECORDING), cloud.projects["demo"]
    hush = uuid.uuid4().hex

    def create(path, **body):
        reply = expect(201, gateway.request("POST", path, admin.token, body=body))
        (made,) = reply.json().values()
        return made

    user = create("/v3/users", user={"name": hush, "password": hush})["id"]
    grant = f"/v3/projects/{project}/users/{user}/roles/{cloud.roles['admin']}"
    expect(204, gateway.request("PUT", grant, admin.token))
    own = f"/v3/users/{admin.id}"
    app = create(
        f"{own}/application_credentials", application_credential={"name": hush}
    )
    key = create(f"{own}/credentials/OS-EC2", tenant_id=project)
    parties = {"trustor_user_id": admin.id, "trustee_user_id": user}
    trust = create(LIST, trust={**parties, "impersonation": True})["id"]
    expect(204, gateway.request("DELETE", f"/v3/users/{erin.id}", admin.token))

    rows = report_rows(gateway.log, "--caller", admin.id)
    assert [(r["owner"], r["outcome"], r["item_type"], r["item_id"]) for r in rows] == [
        (user, "changed", "user", user),
        (user, "changed", "role", cloud.roles["admin"]),
        (admin.id, "own", "application_credential", app["id"]),
        (admin.id, "own", "ec2", key["access"]),
        (admin.id, "own", "trust", trust),
        (erin.id, "changed", "user", erin.id),
    ]
    assert rows[-1]["owner_name"] == f"{erin.name}@Default"
    assert len(gateway.lines(message="write started")) == 6
    assert gateway.logged(item_id=trust)["trustee"] == user
    log = gateway.log.read_text()
    assert not [
        it for it in (hush, app["secret"], key["secret"], admin.token) if it in log
    ]


def test_a_user_deleted_under_another_spelling_is_found_by_id(start, keystone, cloud):
    gateway = start(keystone, **RECORDING)
    accents = str.maketrans({"a": "%C3%A1", "c": "%C3%A7", "e": "%C3%A9"})
    users = (cloud.user().id for _ in range(40))
    # With more accents than these, the id would be long enough to be hidden.
    with_letters = (user for user in users if 0 < sum(map(user.count, "ace")) <= 6)
    for spell, outcome in [
        (lambda user: f"{user}%20", "changed"),
        (str.upper, "changed"),
        # An id that is not ASCII could be anyone's, so this one comes last.
        (lambda user: user.translate(accents), "unknown"),
    ]:
        user = next(with_letters)
        path = f"/v3/users/{spell(user)}"
        expect(204, gateway.request("DELETE", path, cloud.admin.token))
        for flag in ("--owner", "--item"):
            rows = report_rows(gateway.log, flag, user)
            assert [(row["path"], row["outcome"]) for row in rows] == [(path, outcome)]


def test_a_route_of_a_rule_that_is_off_still_finds_its_owner(start, keystone, cloud):
    gateway, alice = start(keystone, **RECORDING), cloud.user()
    seed = f"{CREDENTIALS}/{cloud.totp_seed(alice)['id']}"
    for method, path, body, change in [
        ("PATCH", seed, {"credential": {"blob": "b"}}, None),
        ("DELETE", seed, None, None),
        ("PATCH", f"/v3/users/{alice.id}", {"user": {"password": "p"}}, "password"),
    ]:
        line = line_of(
            gateway, gateway.request(method, path, cloud.admin.token, body=body)
        )
        assert (line["rule"], line["decision"], line["reason"]) == (
            "changes",
            "allow",
            "recorded",
        )
        assert (line["owner"], line["outcome"]) == (alice.id, "changed")
        assert line.get("change") == change


def test_a_password_change_is_its_users_own(start, keystone, cloud):
    gateway, user = start(keystone, **RECORDING), cloud.user()
    path = f"/v3/users/{user.id.upper()}/password"
    for original, status in [("wrong", 401), (user.password, 204)]:
        body = {"user": {"original_password": original, "password": "new"}}
        expect(status, gateway.request("POST", path, body=body))
    (row,) = report_rows(gateway.log, "--caller", user.id)
    assert (row["caller"], row["outcome"], row["change"]) == (
        user.id,
        "own",
        "password",
    )
    assert len([line for line in gateway.lines() if "seq" in line]) == 3


def test_a_failed_write_to_ones_own_items_is_nothing(start, keystone, cloud):
    gateway, user = start(keystone, **RECORDING), cloud.user()
    path = f"/v3/users/{user.id}/application_credentials"
    reply = gateway.request(
        "POST", path, user.token, body={"application_credential": {}}
    )
    assert (reply.status, line_of(gateway, reply)["outcome"]) == (400, "nothing")


def test_a_revocation_is_recorded_without_its_token(start, keystone, cloud):
    gateway, token = start(keystone, **RECORDING), cloud.token(cloud.bob)
    gateway.get(cloud.bob.as_trustor, token)
    with calls_to(keystone) as calls:
        reply = gateway.request("DELETE", TOKENS, token, {"X-Subject-Token": token})
    line = line_of(gateway, reply)
    assert (line["outcome"], line["item_type"], len(calls)) == ("own", "token", 1)
    hers = cloud.token(cloud.carol)
    expect(
        204,
        gateway.request("DELETE", TOKENS, cloud.admin.token, {"X-Subject-Token": hers}),
    )
    (row,) = report_rows(gateway.log, "--owner", cloud.carol.id)
    assert (row["action"], row["outcome"]) == ("revoke_token", "changed")
    assert hers not in gateway.log.read_text()
    assert token not in gateway.log.read_text()
    assert report_rows(gateway.log, "--owner", cloud.alice.id) == []


@pytest.mark.parametrize("fault", ["introspection", "lookup", "log"])
def test_no_fault_and_no_body_changes_a_reply(upstream, tmp_path, fault):
    def answer(call):
        if call.command == "GET":
            return call.reset()
        return call.reply(201, call.body())

    upstream.on["other"] = answer
    if fault == "introspection":
        upstream.on["validate"] = lambda call: call.reply(500, error_body(500))
    own = {"mode": "enforce" if fault == "log" else "off"}
    file = "/dev/full" if fault == "log" else "audit.log"
    settings = {**RECORDING, "takeover": own, "audit_log": {"file": file}}
    gateway = Gateway(tmp_path, [upstream.url], settings)
    with gateway.start():
        for method, path, body in [
            ("POST", "/v3/projects", b"{" * 2**22),
            ("POST", "/v3/users/me/credentials/OS-EC2", "{}".encode("utf-16")),
            ("PATCH", f"{CREDENTIALS}/c", b"\xff"),
            ("DELETE", "/v3/users/you", b""),
            ("PURGE", "/x/../y", b"?"),
        ]:
            reply = gateway.request(method, path, "t", body=body)
            assert (reply.status, reply.body) == (201, body)
            assert "started_seq" in gateway.logged(message="request", path=path)
        assert gateway.request("POST", TOKENS, body={}).status == 201
        assert gateway.metric("log_writable") == (fault != "log")


def test_the_rules_cannot_enforce_and_check_misses_them(check):
    for rule in RECORDING:
        assert "only records" in check("--offline", **{rule: {"mode": "enforce"}})
        assert "unknown field" in check("--offline", **{rule: {"exempt_roles": []}})
    further = {"credentials": {"mode": "audit"}}
    assert "also needs the events of policy.changes" in check("--offline", **further)
    further["takeover"] = {"mode": "audit"}
    assert "note:" not in check("--offline") + check(
        "--offline", **further, **RECORDING, audit_log={"file": "audit.log"}
    )
    assert "warning: policy.changes: without a service account" in check(**RECORDING)
