"""Events say what happened, and only an admin's grave writes are sensitive."""

import csv
import json
import re
import uuid

import pytest
from lab.cloud import TOKENS, Cloud, expect
from lab.gateway import FURTHER_RULES, RECORDING
from lab.keystone import Keystone
from oauthlib import oauth1
from support.checks import ROOT, calls_to, line_of, report_rows, stop, trustgate
from support.client import Client
from support.routes import TOKEN_ROUTES, installed_routes, with_ids
from support.scripted import error_body, token_body

AUDIT = {rule: {"mode": "audit"} for rule in ("policy", *FURTHER_RULES)} | RECORDING
# Flask lists these, but Keystone answers them with an error.
DEAD_ROUTES = {
    *((method, "/v3/OS-FEDERATION/mappings") for method in ("PUT", "PATCH", "DELETE")),
    *((method, "/v3/OS-OAUTH2/token") for method in ("PUT", "PATCH", "DELETE")),
    *(
        (method, path)
        for path in ("/v3/policies", "/v3/OS-OAUTH1/consumers")
        for method in ("PATCH", "DELETE")
    ),
    ("POST", "/v3/policies/*"),
    ("POST", "/v3/OS-OAUTH1/consumers/*"),
}
# Each command, its sentence, and its `sensitive`. ID stands for a shortened id.
COMMANDS = """
project create web                                         | created the project web
user create --password hush dana                           | created the user dana@Default
role add --project web --user dana member                  | granted member on the project web to dana@Default
role add --project web --user dana admin                   | granted admin on the project web to dana@Default | admin_granted
role remove --project web --user dana admin                | revoked admin on the project web from dana@Default
role add --domain Default --inherited --user dana reader   | granted reader on everything below the domain Default to dana@Default
group create developers                                    | created the group developers
role add --system all --group developers admin             | granted admin on the system to the group developers | admin_granted
group add user developers dana                             | added dana@Default to the group developers | group_joined
group remove user developers dana                          | removed dana@Default from the group developers
user set --disable dana                                    | disabled dana@Default
user set --enable dana                                     | enabled dana@Default
user set --email dana@example.org dana                     | edited dana@Default
user set --password hush2 dana                             | set the password of dana@Default | account_changed
credential create --type totp dana hush3                   | added a TOTP seed for dana@Default | account_changed
credential list --user dana                                | read 1 credential of dana@Default | secret_shown
role create auditor                                        | created the role auditor
implied role create --implied-role reader auditor          | let auditor imply reader | admin_granted
service create --name nova compute                         | created the service ID | catalog_changed
endpoint create nova public https://u:hush4@nova.example/v2.1?k=hush5 | created the endpoint ID at https://nova.example/v2.1 | catalog_changed
identity provider create campus                            | created the identity provider campus | federation_changed
application credential create ci                           | created an application credential for admin@Default
user delete carol                                          | deleted the user carol@Default
"""


def text_of(log, *flags, **options):
    done = trustgate("report", "events", "--format=text", *flags, log, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def sensitive_kinds(gateway):
    return [line["sensitive"] for line in gateway.lines() if "sensitive" in line]


def test_the_table_has_keystones_own_routes_and_policy_names():
    source = (ROOT / "src/audit/actions.rs").read_text()
    rows = re.findall(r'\((\w+), +"(.*)", "(\w+)", ', source)
    table = {
        (method.upper(), with_ids(f"/v3/{path}", "*")): action
        for method, path, action in rows
    }
    routes, policies = installed_routes()
    writes = {
        (method, path)
        for path, methods in routes.items()
        for method in methods - {"GET", "HEAD", "OPTIONS"}
        if not (method == "POST" and TOKEN_ROUTES.fullmatch(path))
    }
    assert len(table) == len(rows) and set(table) == writes - DEAD_ROUTES
    assert not DEAD_ROUTES & set(policies)
    for route, action in table.items():
        assert action in policies.get(route, ["change_password"]), route


def test_the_openstack_clients_admin_commands(start, blank_site, tmp_path, cleanup):
    site = blank_site.copy_to(tmp_path / "site")
    keystone = cleanup.enter_context(Keystone(site, tmp_path / "server"))
    cloud, gateway = Cloud(keystone.address), start(keystone, **AUDIT)
    cloud.identity_endpoint(f"{gateway.url}/v3", "public")
    steps = [
        [cell.strip() for cell in line.split("|")]
        for line in COMMANDS.strip().splitlines()
    ]
    client = Client(gateway, cloud.admin, tmp_path)
    done = client.run_all("\n".join(step[0] for step in steps))
    assert done.returncode == 0, done.stderr
    stop(gateway)

    openrc = client.env | {"OS_AUTH_URL": keystone.url}
    *lines, blank, verdict = text_of(gateway.log, "--names", env=openrc)
    sentences = [
        re.sub("[0-9a-f]{8}…", "ID", line.split("  admin@Default  ")[1])
        for line in lines
    ]
    assert sentences == [step[1] for step in steps]
    assert blank == "" and verdict.startswith("Complete from ")
    assert max(map(len, lines)) <= 120
    assert [row["sensitive"] for row in report_rows(gateway.log)] == [
        (*step, None)[2] for step in steps
    ]
    assert len(report_rows(gateway.log, "--sensitive", "--strict")) == sum(
        len(step) == 3 for step in steps
    )
    assert "hush" not in gateway.log.read_text()


def test_ordinary_work_is_never_sensitive(start, keystone, cloud):
    domain = cloud.create("/v3/domains", domain={"name": uuid.uuid4().hex})["id"]
    heat, alice, bob = cloud.user(), cloud.user(), cloud.user()
    grant = f"/v3/domains/{domain}/users/{heat.id}/roles/{cloud.roles['admin']}"
    expect(204, cloud.call("PUT", grant, cloud.admin.token))
    as_heat, swift = (
        cloud.token(heat, {"domain": {"id": domain}}),
        cloud.user(role="admin"),
    )
    settings = AUDIT | {
        "takeover": {"mode": "audit", "exempt_domain_ids": [domain]},
        "credentials": {"mode": "audit", "ec2_key_readers": [swift.id]},
    }
    gateway = start(keystone, auth=cloud.service.auth_config(), **settings)

    def send(method, path, token, **body):
        reply = gateway.request(method, path, token, body=body or None)
        assert reply.status < 300, reply
        return reply

    stack_user = send(
        "POST", "/v3/users", as_heat, user={"name": "s", "domain_id": domain}
    ).json()["user"]["id"]
    send(
        "PUT",
        f"/v3/domains/{domain}/users/{stack_user}/roles/{cloud.roles['reader']}",
        as_heat,
    )
    send(
        "POST",
        "/v3/credentials",
        as_heat,
        credential={"type": "cert", "user_id": stack_user, "blob": "b"},
    )
    send("PATCH", f"/v3/users/{alice.id}", cloud.admin.token, user={"email": "e"})
    send(
        "GET",
        f"/v3/users/{alice.id}/credentials/OS-EC2/{cloud.ec2_key(alice)['access']}",
        swift.token,
    )
    blob = json.dumps(
        {"access": uuid.uuid4().hex, "secret": "s", "trust_id": cloud.trust(bob, alice)}
    )
    key = {
        "type": "ec2",
        "user_id": alice.id,
        "project_id": cloud.projects["demo"],
        "blob": blob,
    }
    send("POST", "/v3/credentials", alice.token, credential=key)

    # A member, a member as another user, and a stranger try each grave write, and make Keystone fail.
    as_alice = cloud.trust_token(bob, cloud.trust(alice, bob, impersonation=True))
    nested, statuses = b"[" * 20_000, set()
    for token in (alice.token, as_alice, None):
        for method, path in [
            ("PUT", f"/v3/system/users/{bob.id}/roles/{cloud.roles['admin']}"),
            ("PUT", f"/v3/groups/g/users/{bob.id}"),
            ("PATCH", "/v3/endpoints/e"),
            ("PUT", "/v3/OS-FEDERATION/mappings/m"),
            ("PATCH", f"/v3/users/{bob.id}"),
            ("POST", "/v3//users?#"),
            ("PATCH", "/healthcheck/v3/endpoints/e"),
            ("GET", "/v3/credentials"),
        ]:
            for body in (b"{}", nested):
                headers = {"Content-Type": "application/json"}
                statuses.add(gateway.request(method, path, token, headers, body).status)
    assert {200, 401, 403, 500} <= statuses
    assert sensitive_kinds(gateway) == []
    assert gateway.metric("last_sensitive_event_timestamp_seconds") == 0


def test_no_spelling_of_a_grant_avoids_an_alert(start, keystone, cloud):
    gateway, user, admin = (
        start(keystone, policy={"exempt_roles": ["Reader"]}, **RECORDING),
        cloud.user(),
        cloud.admin,
    )
    project = cloud.projects["demo"]
    encoded = "".join(f"%{byte:x}" for byte in project.encode())
    for path in [
        f"/v3/system/users/{user.id}/roles/{cloud.roles['admin']}?#",
        f"/v3/projects/{encoded}/users/{user.id}/roles/{cloud.roles['admin']}",
        f"/v3/projects/{project}/users/{user.id}/roles/{cloud.roles['reader']}",
    ]:
        expect(204, gateway.request("PUT", path, admin.token))
    assert sensitive_kinds(gateway) == [
        "unclassified",
        "admin_granted",
        "admin_granted",
    ]
    assert (
        gateway.metric("last_sensitive_event_timestamp_seconds", kind="unclassified")
        > 0
    )
    rows = report_rows(
        gateway.log, "--item", project, "--action", "identity:create_grant"
    )
    assert [row["targets"]["project"] for row in rows] == [project] * 2


@pytest.mark.parametrize(
    "fault",
    [
        lambda call: call.reset(),
        lambda call: call.reply(403, error_body(403)),
        lambda call: call.reply(200, b"{"),
    ],
)
def test_a_role_whose_name_is_not_known_counts_as_admin(start, upstream, fault):
    upstream.on["other"] = lambda call: (
        fault(call) if call.command == "GET" else call.reply(204)
    )
    gateway = start(upstream, **RECORDING)
    assert gateway.request("PUT", "/v3/projects/p/users/u/roles/r", "t").status == 204
    line = gateway.logged(message="request")
    assert line["sensitive"] == "admin_granted" and "role_name" not in line


def test_a_write_without_a_role_costs_no_call_and_says_what_it_did(
    start, keystone, cloud
):
    gateway, user, token = start(keystone, **RECORDING), cloud.user(), cloud.admin.token
    gateway.get(cloud.admin.as_trustor, token)
    service = cloud.create("/v3/services", service={"type": uuid.uuid4().hex})["id"]
    limits = [
        {"service_id": service, "resource_name": name, "default_limit": 1}
        for name in "ab"
    ]
    with calls_to(keystone) as calls:
        expect(204, gateway.request("DELETE", f"/v3/users/{user.id}/tokens", token))
        expect(
            204,
            gateway.request(
                "DELETE", f"/v3/projects/{cloud.projects['demo']}/tags", token
            ),
        )
        made = expect(
            201,
            gateway.request(
                "POST",
                "/v3/registered_limits",
                token,
                body={"registered_limits": limits},
            ),
        )
    assert len(calls) == 3
    assert line_of(gateway, made)["items"] == [
        it["id"] for it in made.json()["registered_limits"]
    ]
    revoked, untagged, *_ = text_of(gateway.log)
    assert revoked.endswith(f"revoked all tokens of {user.id[:8]}…")
    assert "called delete_project_tags on the project" in untagged


def test_an_oauth1_grant_and_its_login_name_their_user_and_token(
    start, new_keystone, cloud
):
    keystone = new_keystone(settings="[auth]\nmethods = password,oauth1\n")
    # By Keystone's default policy, only an admin may authorize a request token.
    alice = cloud.user(role="admin")
    gateway = start(keystone, auth=cloud.service.auth_config(), **RECORDING)
    consumer = cloud.create("/v3/OS-OAUTH1/consumers", consumer={})
    # A token encodes its methods by their position in the server's own list.
    login = gateway.request("POST", TOKENS, body=alice.login_body())
    alice.token = login.header("x-subject-token")

    def signed(path, more=(), body=None, **secrets):
        client = oauth1.Client(consumer["id"], consumer["secret"], **secrets)
        _, headers, _ = client.sign(gateway.url + path, "POST")
        return expect(
            201, gateway.request("POST", path, None, headers | dict(more), body)
        )

    def secrets(reply):
        fields = dict(pair.split("=") for pair in reply.body.decode().split("&"))
        return {
            "resource_owner_key": fields["oauth_token"],
            "resource_owner_secret": fields["oauth_token_secret"],
        }

    project = {"Requested-Project-Id": cloud.projects["demo"]}
    request = secrets(
        signed("/v3/OS-OAUTH1/request_token", project, callback_uri="oob")
    )
    path, roles = (
        f"/v3/OS-OAUTH1/authorize/{request['resource_owner_key']}",
        [{"id": cloud.roles["admin"]}],
    )
    grant = expect(
        200, gateway.request("PUT", path, alice.token, body={"roles": roles})
    )
    assert line_of(gateway, grant)["owner"] == alice.id
    verifier = grant.json()["token"]["oauth_verifier"]
    access = secrets(signed("/v3/OS-OAUTH1/access_token", verifier=verifier, **request))
    login = signed(
        TOKENS,
        body={"auth": {"identity": {"methods": ["oauth1"], "oauth1": {}}}},
        **access,
    )
    line = line_of(gateway, login)
    assert (line["caller"], line["item_type"], line["item_id"]) == (
        alice.id,
        "access_token",
        access["resource_owner_key"],
    )


@pytest.mark.parametrize(
    ("page", "vary", "callers"),
    [
        (
            '<input type="hidden" name="token" id="token" value="issued">',
            "X-Auth-Token",
            ["me"],
        ),
        ("<script>post('issued')</script>", "X-Auth-Token", [None]),
        ("The web server's own page", "Accept-Encoding", []),
    ],
)
def test_only_keystones_own_websso_page_is_a_login(
    start, upstream, page, vary, callers
):
    headers = [("Content-Type", "text/html; charset=utf-8"), ("Vary", vary)]
    upstream.on["other"] = lambda call: call.reply(200, page.encode(), headers)
    gateway = start(upstream, **RECORDING)
    gateway.get("/v3/auth/OS-FEDERATION/websso/openid")
    stop(gateway)
    assert [line.get("caller") for line in gateway.lines(outcome="login")] == callers
    assert "issued" not in gateway.log.read_text()


def test_logins_are_counted_while_the_rule_is_off(gateway, cloud):
    gateway.request("POST", TOKENS, body=cloud.bob.login_body())
    for _ in range(2):
        gateway.request(
            "POST",
            TOKENS,
            body={"auth": {"identity": {"methods": ["token"], "token": {"id": "x"}}}},
        )
    gateway.get(TOKENS, "bad")
    assert [gateway.metric("logins_total", result=it) for it in ("ok", "failed")] == [
        1,
        2,
    ]


def test_names_and_urls_stay_text(start, upstream):
    evil = '=cmd\x1b[2J\n2026-01-01 "x"'
    user = {"id": "me", "name": evil, "domain": {"name": "D"}}
    upstream.on["validate"] = lambda call: call.reply(
        200, {"token": token_body()["token"] | {"user": user}}
    )
    upstream.on["other"] = lambda call: (
        call.body(),
        call.reply(200, {"role": {"name": evil}}),
    )
    gateway = start(upstream, **RECORDING)
    gateway.request("PUT", "/v3/projects/%3Dp/groups/%3Dg%C2%9B/roles/r", "t")
    gateway.request(
        "PATCH", "/v3/endpoints/e", "t", body={"endpoint": {"url": f"{evil}://h"}}
    )
    lines = text_of(gateway.log, "--rule=changes")
    assert len(lines) == 4 and all(line.isprintable() for line in lines)
    assert lines[0].count("\\u001b") == 2 and "\\u001b" in lines[1].split(" to ")[1]
    table = trustgate(
        "report", "events", "--format=csv", gateway.log
    ).stdout.splitlines()
    assert len(table) == 3
    assert not [
        cell
        for row in csv.reader(table)
        for cell in row
        if cell.startswith("=") or not cell.isprintable()
    ]
