"""`exempt_domain_ids`, for Heat's domain admin and for domain managers, on MariaDB."""

import json
import time
import tomllib
import uuid
from urllib.parse import quote

import pytest
from lab.cloud import TOKENS, expect
from lab.takeover import FEDERATION
from support.checks import assert_rejection, calls_to, line_of, trustgate
from support.scripted import error_body, token_body

CREDENTIALS = "/v3/credentials"

pytestmark = pytest.mark.mariadb


class Domain:
    """A domain with a project, and an operator who has `role` on both."""

    def __init__(self, cloud, role):
        self.id = cloud.create("/v3/domains", domain={"name": uuid.uuid4().hex})["id"]
        self.project = cloud.create(
            "/v3/projects", project={"name": "p", "domain_id": self.id}
        )["id"]
        fields = {"name": "operator", "password": "p", "domain_id": self.id}
        self.operator = cloud.create("/v3/users", user=fields)["id"]
        password = {"user": {"id": self.operator, "password": "p"}}
        identity = {"methods": ["password"], "password": password}
        tokens = []
        for scope, scope_id in [("domain", self.id), ("project", self.project)]:
            grant = f"/v3/{scope}s/{scope_id}/users/{self.operator}/roles/{cloud.roles[role]}"
            expect(204, cloud.call("PUT", grant, cloud.admin.token))
            tokens.append(
                cloud.issue(
                    {"auth": {"identity": identity, "scope": {scope: {"id": scope_id}}}}
                )
            )
        self.token, self.project_token = tokens

    def new_user(self, way):
        body = {"user": {"name": uuid.uuid4().hex, "domain_id": self.id}}
        return expect(
            201, way.request("POST", "/v3/users", self.token, body=body)
        ).json()["user"]["id"]

    def make_key(self, way, user_id, token=None, **blob):
        blob = json.dumps({"access": uuid.uuid4().hex, "secret": "s", **blob})
        fields = {
            "type": "ec2",
            "user_id": user_id,
            "project_id": self.project,
            "blob": blob,
        }
        return way.request(
            "POST", CREDENTIALS, token or self.token, body={"credential": fields}
        )

    def reset_password(self, way, user_id, token=None):
        body = {"user": {"password": "the new one"}}
        return way.request(
            "PATCH", f"/v3/users/{quote(user_id)}", token or self.token, body=body
        )


@pytest.fixture(scope="module")
def heat(mariadb_cloud):
    return Domain(mariadb_cloud, "admin")


@pytest.fixture(scope="module")
def customer(mariadb_cloud):
    return Domain(mariadb_cloud, "manager")


def exempting(mode, *domains):
    takeover = {"mode": mode, "exempt_domain_ids": [domain.id for domain in domains]}
    return {"credentials": {"mode": mode}, "takeover": takeover}


def forbidden_requests(way, cloud, heat, customer):
    """Sends each request that the exemption must not cover, and yields its reply."""
    alice = cloud.user()
    trust = cloud.trust(alice, cloud.bob, impersonation=True)
    stack_user, employee = heat.new_user(way), customer.new_user(way)
    accented = alice.id.translate(str.maketrans("abcdef", "áḃćḋéḟ"))
    for spelled in (alice.id, alice.id.upper(), f"{alice.id} ", accented):
        for domain in (heat, customer):
            yield domain.reset_password(way, spelled)
        yield heat.make_key(way, spelled)
    yield heat.reset_password(way, employee)
    yield heat.reset_password(way, stack_user.upper())
    yield heat.reset_password(way, "0" * 32)
    yield heat.make_key(way, stack_user, heat.project_token)
    yield customer.reset_password(way, employee, customer.project_token)
    yield heat.make_key(way, stack_user, trust_id=trust)
    for method, path, body in [
        (
            "POST",
            f"/v3/users/{alice.id}/credentials/OS-EC2",
            {"tenant_id": heat.project},
        ),
        (
            "POST",
            f"/v3/users/{stack_user}/application_credentials",
            {"application_credential": {"name": "n", "user_id": alice.id}},
        ),
        (
            "PATCH",
            f"/v3/users/{stack_user}",
            {"user": {"id": alice.id, "password": "p"}},
        ),
        ("PUT", f"/v3/domains/{heat.id}/config", {"config": {}}),
        ("PUT", f"{FEDERATION}/mappings/m", {"mapping": {}}),
        ("PUT", f"{FEDERATION}/identity_providers/i/protocols/p", {"protocol": {}}),
    ]:
        yield way.request(method, path, heat.token, body=body)


@pytest.mark.parametrize("mode", ["audit", "enforce"])
def test_a_domains_token_may_change_that_domains_users(
    start, keystone, cloud, heat, customer, mode
):
    gateway = start(keystone, **exempting(mode, heat, customer))
    stack_user, employee = heat.new_user(gateway), customer.new_user(gateway)
    ec2 = f"/v3/users/{stack_user}/credentials/OS-EC2"
    for domain, owner, reply in [
        (heat, stack_user, expect(201, heat.make_key(gateway, stack_user))),
        (
            heat,
            stack_user,
            gateway.request("POST", ec2, heat.token, body={"tenant_id": heat.project}),
        ),
        (customer, employee, expect(200, customer.reset_password(gateway, employee))),
    ]:
        line = line_of(gateway, reply)
        assert (line["decision"], line["reason"]) == ("exempt", "exempt_domain")
        assert (line["domain"], line["owner"]) == (domain.id, owner)
    password = {"user": {"id": employee, "password": "the new one"}}
    login = {"auth": {"identity": {"methods": ["password"], "password": password}}}
    expect(201, gateway.request("POST", TOKENS, body=login))
    assert gateway.metric("decisions_total", reason="exempt_domain") == 3


@pytest.mark.parametrize(
    ("mode", "decision"), [("audit", "would_deny"), ("enforce", "deny")]
)
def test_it_covers_nothing_else(start, keystone, cloud, heat, customer, mode, decision):
    gateway = start(keystone, **exempting(mode, heat, customer))
    for reply in forbidden_requests(gateway, cloud, heat, customer):
        line = line_of(gateway, reply)
        assert (line["decision"], line["reason"]) == (decision, "foreign_account"), line
        assert "domain" not in line
        if mode == "enforce":
            assert_rejection(reply, 403)


def test_a_domain_that_is_not_listed_is_denied_and_named(
    start, keystone, heat, customer
):
    gateway = start(keystone, **exempting("enforce", customer))
    reply = heat.make_key(gateway, heat.new_user(gateway))
    assert_rejection(reply, 403)
    assert line_of(gateway, reply)["domain"] == heat.id


def test_only_a_domain_scoped_token_costs_a_lookup(start, keystone, heat):
    gateway = start(keystone, **exempting("enforce", heat))
    user = heat.new_user(gateway)
    for token, expected in [(heat.token, ["GET", "PATCH"]), (heat.project_token, [])]:
        heat.reset_password(gateway, user, token)
        with calls_to(keystone) as calls:
            heat.reset_password(gateway, user, token)
        assert calls == [f"{method} /v3/users/{user}" for method in expected]


def test_rollouts_advice_keeps_the_traffic_working_and_opens_nothing_else(
    start, keystone, cloud, heat, customer
):
    gateway = start(keystone, **exempting("audit"))

    def daily_work():
        expect(201, heat.make_key(gateway, heat.new_user(gateway)))
        expect(200, customer.reset_password(gateway, customer.new_user(gateway)))

    daily_work()
    advice = tomllib.loads(
        trustgate("report", "rollout", gateway.log).stdout.split("\n\n")[1]
    )
    takeover = {"exempt_domain_ids": sorted([heat.id, customer.id])}
    assert advice == {"policy": {"takeover": takeover}}

    gateway.configure(exempting("enforce"))
    gateway.configure(advice["policy"])
    gateway.reload()
    daily_work()
    for reply in forbidden_requests(gateway, cloud, heat, customer):
        assert_rejection(reply, 403)


@pytest.mark.parametrize(
    ("look_up", "status"),
    [
        (lambda call: call.reply(200, {"user": {"id": "you", "domain_id": "d"}}), 200),
        (lambda call: call.reply(200, {"user": {"id": "YOU", "domain_id": "d"}}), 403),
        (lambda call: call.reply(200, {"user": {"id": "you", "domain_id": "D"}}), 403),
        (lambda call: call.reply(200, {"user": {"id": "you"}}), 403),
        (lambda call: call.reply(200, b"<html>"), 403),
        (lambda call: call.reply(500, error_body(500)), 403),
        (lambda call: call.reset(), 403),
    ],
)
def test_a_lookup_that_fails_exempts_nobody(start, upstream, look_up, status):
    upstream.on["validate"] = lambda call: call.reply(
        200, token_body(domain={"id": "d"})
    )
    upstream.on["other"] = lambda call: (
        look_up(call) if call.command == "GET" else call.reply(200, call.body())
    )
    gateway = start(upstream, takeover={"mode": "enforce", "exempt_domain_ids": ["d"]})
    body = {"user": {"password": "p"}}
    assert gateway.request("PATCH", "/v3/users/you", "t", body=body).status == status


def test_it_covers_no_exempt_user_and_not_the_service_account(
    start, keystone, cloud, heat
):
    auditor, ordinary = heat.new_user(cloud.address), heat.new_user(cloud.address)
    account = {"user_id": heat.new_user(cloud.address), "password": "the new one"}
    expect(200, heat.reset_password(cloud.address, account["user_id"]))
    grant = f"/v3/projects/{heat.project}/users/{account['user_id']}/roles"
    expect(204, cloud.call("PUT", f"{grant}/{cloud.roles['service']}", heat.token))
    time.sleep(1.1)
    gateway = start(
        keystone,
        auth=account | {"project_id": heat.project},
        policy={"exempt_user_ids": [auditor]},
        **exempting("enforce", heat),
    )
    expect(200, heat.reset_password(gateway, ordinary))
    for user_id in (auditor, account["user_id"]):
        assert_rejection(heat.reset_password(gateway, user_id), 403)


def test_the_default_domain_is_not_proposed_and_each_proposal_is_explained(
    start, keystone, cloud, check
):
    gateway, admin, user = (
        start(keystone, **exempting("audit")),
        cloud.user(),
        cloud.user(),
    )
    grant = f"/v3/domains/default/users/{admin.id}/roles/{cloud.roles['admin']}"
    expect(204, cloud.call("PUT", grant, cloud.admin.token))
    token = cloud.token(admin, {"domain": {"id": "default"}})
    expect(200, gateway.get(f"{CREDENTIALS}/{cloud.totp_seed(user)['id']}", token))
    body = {"user": {"password": "p"}}
    expect(200, gateway.request("PATCH", f"/v3/users/{user.id}", token, body=body))
    advice = trustgate("report", "rollout", gateway.log).stdout.split("\n\n")[1]
    by_id = {"exempt_user_ids": [admin.id]}
    assert tomllib.loads(advice) == {
        "policy": {"credentials": by_id, "takeover": by_id}
    }
    assert "# These users may read and rewrite every EC2 key" in advice
    assert "log in as any user.\nexempt_user_ids" in advice
    takeover = {"mode": "audit", "exempt_domain_ids": ["default"]}
    assert "the Default domain holds" in check("--offline", takeover=takeover)
