"""The commands of docs/availability.md, with real HAProxy and two gateways."""

import os
import shutil

from lab.cloud import LIST, TOKENS
from lab.gateway import RECORDING
from lab.process import wait_until
from support.checks import ROOT, run, stop, trustgate
from support.guides import blocks, readers_environment, write_openrc
from support.haproxy import Recipe

PAGE = (ROOT / "docs/availability.md").read_text()
CONFIG = "/etc/trustgate/trustgate.toml"
# These stand in for the packaged install. scripts/test-install has the real systemd.
SHELL = """set -e -o pipefail
    sudo() { if [[ $1 == -u ]]; then shift 2; fi; "$@"; }
    systemctl() { [[ $* == "restart trustgate" ]]; }
    source admin-openrc
"""


def test_an_outage_by_the_book(
    start, keystone, cloud, catalog, authority, clock, tmp_path, cleanup
):
    check, minimal, bypass, direct, end_bypass, report = blocks(PAGE, "sh")
    settings = {"server": {"trusted_proxies": ["127.0.0.1"]}, **RECORDING}
    # With a faked monotonic clock, the timed waits of the log's thread would never end.
    launcher = [*clock.launcher, "FAKETIME_DONT_FAKE_MONOTONIC=1"]
    replicas = [start(keystone, launcher=launcher, **settings) for _ in range(2)]
    more = {"192.0.2.11:5000": keystone.address.authority}
    recipe = Recipe(replicas, authority, tmp_path, more)
    cleanup.enter_context(recipe.start())
    catalog(recipe.front.url)
    write_openrc(tmp_path, keystone)
    admin, first = cloud.admin, replicas[0]

    def follow(commands):
        commands = commands.replace(CONFIG, str(first.config))
        commands = commands.replace("/run/haproxy/admin.sock", str(recipe.socket))
        variables = {"LISTEN": first.authority, "ADMIN_LISTEN": first.admin.authority}
        variables |= {"BALANCER": "127.0.0.1", "KEYSTONE": keystone.url}
        environment = readers_environment(tmp_path) | variables
        return run("bash", "-c", SHELL + commands, cwd=tmp_path, env=environment)

    def wait_for_list(status):
        wait_until(
            lambda: recipe.front.get(LIST, admin.token).status == status, str(status)
        )

    def break_both():
        for replica in replicas:
            replica.config.write_text(replica.config.read_text() + "typo = 1\n")
            stop(replica)
        wait_for_list(503)

    wait_for_list(403)
    break_both()
    assert "unknown field `typo`" in follow(check).stdout
    refused = trustgate("report", "events", "--config", first.config)
    assert "name the log's files instead" in refused.stderr
    assert "alice" in follow(direct).stdout

    assert follow(bypass).returncode == 0
    wait_for_list(200)
    grant = f"/v3/system/users/{cloud.user().id}/roles/{cloud.roles['admin']}"
    assert recipe.front.request("PUT", grant, admin.token).status == 204
    clock.advance(180)

    assert follow(minimal).returncode == 0
    assert follow(check).returncode == 0
    replicas[1].configure({})
    for replica in replicas:
        cleanup.enter_context(replica.start(launcher))
    wait_for_list(403)
    assert recipe.front.request("POST", TOKENS, body=admin.login_body()).status == 201
    assert follow(end_bypass).returncode == 0
    break_both()

    os.mkdir(tmp_path / "logs")
    for replica in replicas:
        shutil.copy(replica.log, tmp_path / "logs")
    done = follow(report)
    assert "No rows were found" in done.stdout and "Incomplete" in done.stdout
    (documented,) = blocks(PAGE, "text")
    (gap,) = (line for line in done.stdout.splitlines() if "Gap: No replica" in line)
    assert gap.split(". ", 1)[1] in documented
