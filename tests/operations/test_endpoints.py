"""`trustgate check --endpoints` tells which of the catalog's URLs lead round the gateway."""

import pytest
from lab.cloud import expect
from lab.process import Process, free_port, is_listening, need, unpacked_libraries
from lab.wire import Address
from support.checks import trustgate
from support.scripted import MINE, THEIRS

BALANCER = """\
listen identity
    mode http
    timeout connect 5s
    timeout client 60s
    timeout server 60s
    retries 0
    bind {front}
"""


@pytest.fixture
def findings(check, cloud, catalog):
    """Lists each URL in the catalog, and gives the level of the finding for each."""

    def findings(*urls, **settings):
        for url, interface in zip(urls, ["public", "internal", "admin"], strict=False):
            catalog(url, interface)
        report = check("--endpoints", auth=cloud.service.auth_config(), **settings)
        lines = [
            line for line in report.splitlines() if " endpoint of RegionOne, " in line
        ]
        return [
            next(line for line in lines if f"{url}," in line).split(":")[0]
            for url in urls
        ]

    return findings


@pytest.fixture
def balancer(tmp_path, cleanup):
    need("haproxy")

    def balancer(*members):
        front = Address(free_port())
        config = tmp_path / f"{front.port}.cfg"
        servers = "".join(
            f"    server s{member.port} {member.authority}\n" for member in members
        )
        config.write_text(BALANCER.format(front=front.authority) + servers)
        haproxy = Process(
            ["haproxy", "-db", "-f", config],
            config.with_suffix(".log"),
            unpacked_libraries(),
        )
        cleanup.enter_context(haproxy).wait_for(
            lambda: is_listening(front.port), "HAProxy"
        )
        return front.url

    return balancer


@pytest.mark.parametrize("mode", ["audit", "enforce"])
def test_each_endpoint_gets_its_finding(start, keystone, findings, mode):
    gateway = start(keystone, policy={"mode": mode})
    dead = Address(free_port())
    assert findings(gateway.url, keystone.url, dead.url) == ["ok", "error", "warning"]


def test_behind_a_balancer_every_member_counts(gateway, keystone, balancer, findings):
    urls = (
        balancer(gateway),
        balancer(gateway, keystone.address),
        balancer(Address(free_port())),
    )
    assert findings(*urls) == ["ok", "error", "warning"]


def test_an_endpoint_with_tls_and_a_prefix(
    start, keystone, tls_keystone, authority, findings
):
    gateway = start(tls_keystone, https=True, keystone={"ca_file": authority.file})
    settings = {"urls": [keystone.url], "ca_file": authority.file}
    assert findings(f"{gateway.url}/identity", tls_keystone.url, keystone=settings) == [
        "ok",
        "error",
    ]


def test_no_token_is_sent_and_an_echo_is_no_gateway(upstream, findings):
    upstream.on["list"] = lambda call: call.reply(401, b"", call.headers.items())
    assert findings(upstream.url) == ["error"]
    sent = {name.lower() for request in upstream.requests for name in request.headers}
    usual = {"host", "accept", "accept-encoding", "user-agent", "connection"}
    assert sent == usual | {"cdn-loop", "x-trustgate-probe"}


def test_a_check_that_could_look_at_nothing_fails(check, cloud, catalog):
    assert "error: --endpoints: to read the catalog, source an admin's" in check(
        "--endpoints"
    )
    assert "no identity endpoint" in check(
        "--endpoints", auth=cloud.service.auth_config()
    )
    assert trustgate("check", "--endpoints", "--offline").returncode == 2
    catalog(f"http://127.0.0.1:{free_port()}")
    assert "error: --endpoints: no endpoint could be reached" in check(
        "--endpoints", auth=cloud.service.auth_config()
    )


def test_an_endpoint_that_a_filter_hides_is_warned_of_or_found(
    gateway, keystone, cloud, catalog, check, cleanup, monkeypatch
):
    catalog(keystone.url, "public")
    internal = cloud.identity_endpoint(f"{gateway.url}/v3", "internal")
    cleanup.callback(cloud.call, "DELETE", internal, cloud.admin.token)
    account = cloud.user(role="service", project="service")
    endpoint_filter = f"/v3/OS-EP-FILTER/projects/{cloud.projects['service']}{internal.removeprefix('/v3')}"
    for path in (
        endpoint_filter,
        f"/v3/system/users/{account.id}/roles/{cloud.roles['reader']}",
    ):
        expect(204, cloud.call("PUT", path, cloud.admin.token))
        cleanup.callback(cloud.call, "DELETE", path, cloud.admin.token)

    partial = check("--endpoints", auth=account.auth_config())
    assert "public endpoint" not in partial
    assert "warning: --endpoints: this catalog may be partial" in partial

    for name, value in [
        ("USERNAME", account.name),
        ("PASSWORD", account.password),
        ("SYSTEM_SCOPE", "all"),
    ]:
        monkeypatch.setenv(f"OS_{name}", value)
    whole = check("--endpoints", auth={"from_env": True})
    (error,) = (line for line in whole.splitlines() if line.startswith("error"))
    assert error.startswith("error: the public endpoint") and "partial" not in whole


def test_only_a_probe_is_marked(start, upstream):
    gateway = start(upstream)
    for target in ("/", MINE, THEIRS):
        assert "trustgate" not in str(gateway.get(target, "t").headers).lower()
        assert gateway.get(target, "t", headers={"X-Trustgate-Probe": "x"}).all(
            "X-Trustgate-Passed"
        ) == ["1"]


def test_without_a_service_account_it_logs_in_with_the_variables(
    keystone, gateway, cloud, catalog
):
    catalog(gateway.url)
    catalog(keystone.url, "internal")
    admin = {"OS_USERNAME": "admin", "OS_PROJECT_NAME": "admin"}
    command = ["check", "--keystone", keystone.url, "--endpoints"]
    done = trustgate(*command, env=admin | {"OS_PASSWORD": cloud.admin.password})
    assert "ok: the public endpoint" in done.stdout
    assert "error: the internal endpoint" in done.stdout
    wrong = trustgate(*command, env=admin | {"OS_PASSWORD": "wrong"})
    assert "cannot log in with the OS_* variables" in wrong.stdout
