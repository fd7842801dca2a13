"""The main rule with its default settings, beside real neighbours and after changes in Keystone."""

import tempfile
from pathlib import Path

import pytest
from lab.cloud import LIST, TOKENS, expect
from lab.nginx import Nginx, dropping_the_query
from lab.servers import Apache
from support.checks import assert_rejection, line_of, trustgate

REMOTE = {"X-Forwarded-For": "192.0.2.7"}


@pytest.fixture
def lossy(keystone, tmp_path):
    with Nginx(tmp_path, dropping_the_query(keystone.address)) as nginx:
        yield nginx


def test_behind_an_nginx_that_drops_the_query_an_admin_gets_only_their_own(
    start, lossy, cloud
):
    admin, gateway = cloud.admin, start(lossy)
    assert cloud.alice_to_bob in lossy.get(admin.as_trustor, admin.token).trust_ids()
    reply = gateway.get(admin.as_trustor, admin.token)
    own = cloud.address.get(admin.as_trustor, admin.token)
    assert reply.trust_ids() == own.trust_ids()
    assert line_of(gateway, reply)["decision"] == "narrow"

    for target in ("/v3/OS-TRUST/%2574rusts", f"{LIST}%3F"):
        assert cloud.alice_to_bob in lossy.get(target, admin.token).trust_ids()
        assert_rejection(gateway.get(target, admin.token), 400)


def test_audit_mode_reports_what_that_nginx_has_shown(start, lossy, cloud):
    gateway = start(lossy, policy={"mode": "audit"})
    reply = gateway.get(cloud.admin.as_trustor, cloud.admin.token)
    assert cloud.alice_to_bob in reply.trust_ids()
    assert cloud.alice.id in line_of(gateway, reply)["shown"]
    assert "would_narrow" in trustgate("report", "rollout", gateway.log).stdout


def test_an_nginx_cache_gives_nobody_anothers_list(start, keystone, cloud, tmp_path):
    compressing = f"""location / {{
        proxy_pass {keystone.url}; add_header Vary Accept-Encoding;
    }}"""
    with Nginx(tmp_path, compressing) as behind:
        caching = f"""location / {{
            proxy_pass {start(behind).url}; proxy_cache all; proxy_cache_valid 1h;
            add_header X-Cache $upstream_cache_status;
        }}"""
        with Nginx(
            tmp_path, caching, "proxy_cache_path cache keys_zone=all:1m;"
        ) as cache:
            alice = cloud.alice
            for header in ("X-Auth-Token", "X-Storage-Token"):
                for _ in range(2):
                    reply = cache.get(alice.as_trustor, headers={header: alice.token})
                assert (reply.status, reply.header("X-Cache")) == (200, "HIT")
                assert cache.get(alice.as_trustor).status == 401


class ApacheWithStatus(Apache):
    modules = (*Apache.modules, "authz_host", "status")
    more_config = """
<Location /server-status>
    SetHandler server-status
    Require local
</Location>
"""


def test_apaches_status_page_stays_closed_to_remote_clients(start, blank_site, cleanup):
    # Under root, Apache runs as nobody, who may not enter pytest's folders.
    folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
    site = blank_site.copy_to(folder / "site")
    apache = cleanup.enter_context(ApacheWithStatus(site, folder / "server"))
    gateway = start(apache, server={"trusted_proxies": ["127.0.0.1"]})
    for target in [
        "/server-status",
        "/server-status/x?refresh=1",
        "//server-status",
        "/%73erver-status",
        "/server-status#x",
        "/v3/../server-status",
        "/v3//%2e%2e/server-status",
        f"{gateway.url}/server-status",
    ]:
        assert b"Apache Server Status" in gateway.get(target).body, target
        assert_rejection(gateway.get(target, headers=REMOTE), 403)
    deeper = gateway.get("/v3/regions/server-status", headers=REMOTE)
    assert deeper.status == 401 and deeper.header("Server").startswith("Apache")


@pytest.mark.mariadb
@pytest.mark.parametrize("unfiltered", ["deny", "own"])
def test_nothing_in_a_trust_fails_or_narrows_the_trustees_list(
    start, keystone, cloud, unfiltered
):
    gateway = start(keystone, policy={"unfiltered": unfiltered})
    giver, user = cloud.user(), cloud.user()
    deep = "[" * 200 + "]" * 200
    made = []
    for trustee, extra in [
        (user.id.upper(), "1"),
        (user.id + " ", "1"),
        (user.id, f'[NaN, -Infinity, {"9" * 400}, {deep}], "\\ud800": "\\udc00"'),
        (user.id, f'{{"trustee_user_id": "{giver.id}"}}, "trusts": "{"x" * 60_000}"'),
    ]:
        body = f"""{{"trust": {{"trustor_user_id": "{giver.id}", "impersonation": false,
            "trustee_user_id": "{trustee}", "extra_field": {extra}}}}}"""
        headers = {"Content-Type": "application/json"}
        reply = cloud.call(
            "POST", LIST, giver.token, headers=headers, body=body.encode()
        )
        made.append(expect(201, reply).json()["trust"]["id"])

    reply = gateway.get(LIST if unfiltered == "own" else user.as_trustee, user.token)
    assert reply.trust_ids() == sorted(made)
    assert user.id.upper().encode() in reply.body
    assert line_of(gateway, reply)["decision"] in ("allow", "merge")
    assert gateway.metric("audit_events_total") == 0


def set_enabled(cloud, project, is_enabled):
    body = {"project": {"enabled": is_enabled}}
    path = f"/v3/projects/{cloud.projects[project]}"
    expect(200, cloud.call("PATCH", path, cloud.admin.token, body=body))


@pytest.fixture
def project(cloud, tmp_path):
    name = tmp_path.name
    cloud.projects[name] = cloud.create("/v3/projects", project={"name": name})["id"]
    return name


def test_a_service_account_that_was_made_again_costs_no_valid_token_a_401(
    start, keystone, cloud
):
    account, alice = cloud.user(role="service", project="service"), cloud.alice
    gateway = start(keystone, auth=account.auth_config())
    assert gateway.get(alice.as_trustor, cloud.token(alice)).status == 200

    expect(204, cloud.call("DELETE", f"/v3/users/{account.id}", cloud.admin.token))
    fields = {"name": account.name, "password": account.password}
    user_id = cloud.create("/v3/users", user=fields)["id"]
    grant = f"/v3/projects/{cloud.projects['service']}/users/{user_id}/roles"
    cloud.call("PUT", f"{grant}/{cloud.roles['service']}", cloud.admin.token)
    assert gateway.get(alice.as_trustor, cloud.token(alice)).status == 200
    assert_rejection(gateway.get(alice.as_trustor, "nonsense"), 401)


def test_with_the_accounts_project_disabled_a_valid_token_gets_503(
    start, new_keystone, cloud, project
):
    account, alice = cloud.user(role="service", project=project), cloud.alice
    # A worker with a cache could still take the project for enabled.
    server = new_keystone(settings="[cache]\nenabled = false\n")
    gateway = start(server, auth=account.auth_config())
    assert gateway.get(alice.as_trustor, cloud.token(alice)).status == 200
    set_enabled(cloud, project, False)
    reply = gateway.get(alice.as_trustor, cloud.token(alice))
    assert_rejection(reply, 503)
    assert "service account" in line_of(gateway, reply)["detail"]


def test_a_token_works_as_soon_as_its_project_is_enabled_again(
    start, new_keystone, cloud, project
):
    # Another worker could still have the disabled project in its cache.
    server = new_keystone(
        options=["--workers=1"], settings="[cache]\nenabled = false\n"
    )
    gateway, user = start(server), cloud.user(project=project)
    for is_enabled, status in [(False, 401), (True, 200)]:
        set_enabled(cloud, project, is_enabled)
        assert gateway.get(user.as_trustor, user.token).status == status


def test_an_exemption_ends_with_its_role(start, keystone, cloud):
    gateway, user = start(keystone, policy={"exempt_roles": ["admin"]}), cloud.user()
    grant = f"/v3/projects/{cloud.projects['demo']}/users/{user.id}/roles"
    grant += f"/{cloud.roles['admin']}"
    expect(204, cloud.call("PUT", grant, cloud.admin.token))
    login = gateway.request("POST", TOKENS, body=user.login_body())
    token = login.header("X-Subject-Token")
    assert gateway.get(LIST, token).status == 200
    expect(204, cloud.call("DELETE", grant, cloud.admin.token))
    assert_rejection(gateway.get(LIST, token), 403)
