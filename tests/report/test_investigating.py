"""The commands of docs/investigating.md, as they stand, after a breach behind two replicas."""

import re
import subprocess
from datetime import UTC, datetime

import pytest
from lab.cloud import LIST, TOKENS, Cloud
from lab.gateway import FURTHER_RULES, Gateway
from lab.incident import Incident
from lab.keystone import Keystone
from lab.takeover import METHODS, ec2_login
from support.audit import events_in
from support.checks import ROOT
from support.guides import blocks, readers_environment, write_openrc

PAGE = (ROOT / "docs/investigating.md").read_text()
HOSTS = ("ctl1", "ctl2")
# Runs the command here, without sudo, on that host's files.
SSH = r"""
ssh() {
  local command=("${@:3}")
  command=("${command[@]/\/var\/log\/trustgate/$HOME/$1}")
  command=("${command[@]/\/etc\/trustgate\/trustgate.toml/$HOME/$1.toml}")
  if [[ ${command[*]} == "systemctl reload trustgate" ]]; then
    command=(kill -HUP "$(< "$HOME/$1.pid")")
  fi
  "${command[@]}"
}
"""


def comparable(text):
    text = re.sub(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", "<time>", text)
    return re.sub("[0-9a-f]{32,64}|[0-9a-f]{8}…", "<id>", text)


def start_replica(host, keystone, settings, home, cleanup):
    (home / host).mkdir()
    replica = Gateway(home, [keystone.url], settings)
    cleanup.enter_context(replica.start())
    replica.logged(message="rules in force")
    (home / f"{host}.toml").symlink_to(replica.config)
    (home / f"{host}.pid").write_text(str(replica.process.child.pid))
    return replica


@pytest.mark.parametrize("mode", ["audit", "enforce"])
def test_the_guide(mode, blank_site, tmp_path, cleanup):
    site = blank_site.copy_to(tmp_path / "site")
    server = Keystone(site, tmp_path / "server", settings=METHODS)
    keystone = cleanup.enter_context(server)
    cloud = Cloud(keystone.address)
    incident = Incident(cloud)
    # Without an exemption, rules that enforce would have stopped most of the breach.
    rule = {"mode": mode, "exempt_user_ids": [incident.ops.id]}
    rules = {name: rule for name in ("policy", *FURTHER_RULES)}
    replicas = []
    for host in HOSTS:
        settings = incident.gateway_settings(f"{host}/audit.log") | rules
        replicas.append(start_replica(host, keystone, settings, tmp_path, cleanup))
    cloud.identity_endpoint(f"{replicas[0].url}/v3", "public")
    since = datetime.now(UTC).isoformat()
    incident.stage(replicas)
    files = [tmp_path / host / "audit.log" for host in HOSTS]

    write_openrc(tmp_path, replicas[1])
    (settings,) = blocks(PAGE, "bash")
    settings = re.sub("SINCE=.*", f"SINCE={since}", settings)
    script = "".join(["set -e -o pipefail\n", SSH, settings, *blocks(PAGE, "sh")])
    # This reader agrees with every command.
    editor = tmp_path / "editor"
    editor.write_text("#!/bin/sh\nsed -i 's/^# openstack /openstack /' \"$1\"\n")
    editor.chmod(0o755)
    environment = {"EDITOR": str(editor)}
    shell = subprocess.run(
        ["bash", "-c", script],
        env=readers_environment(tmp_path) | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=300,
        check=False,
    )
    assert shell.returncode == 0, shell.stdout

    for example in blocks(PAGE, "text"):
        assert comparable(example) in comparable(shell.stdout), shell.stdout
    assert "\nComplete\n" in (tmp_path / "incident/trace.txt").read_text()
    second = (tmp_path / "incident/second-trace.txt").read_text()
    assert re.findall(r"(?m)^ +openstack (.*) -- ", second) == ["user set --disable"]
    ops = cloud.call("GET", f"/v3/users/{incident.ops.id}", cloud.admin.token)
    assert ops.json()["user"]["enabled"]
    reasons = {event.get("reason") for event in events_in(*files)}
    assert "exempt_temporary" in reasons

    for login in incident.ways_back():
        assert cloud.call("POST", TOKENS, None, body=login).status in (401, 404)
    signed = ec2_login(incident.stolen_key)
    reply = cloud.call("POST", "/v3/ec2tokens", cloud.admin.token, body=signed)
    assert reply.status == 404
    for path in (LIST, "/v3/credentials"):
        assert [] in cloud.call("GET", path, cloud.admin.token).json().values()
    assert cloud.token(incident.dave) and cloud.token(incident.colleague)
