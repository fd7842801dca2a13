"""The commands of docs/investigating.md, as they stand, after a breach behind two replicas."""

import re
import subprocess
from datetime import UTC, datetime

from lab.cloud import Cloud
from lab.gateway import Gateway
from lab.incident import Incident
from lab.keystone import Keystone
from lab.process import wait_until
from lab.takeover import METHODS
from support.audit import events_in
from support.checks import ROOT
from support.guides import blocks, readers_environment, write_openrc

PAGE = (ROOT / "docs/investigating.md").read_text()
HOSTS = ("ctl1", "ctl2")
# Runs the command here, without sudo, on that host's directory.
SSH = 'ssh() { local command=("${@:3}"); "${command[@]/\\/var\\/log\\/trustgate/$HOME/$1}"; }\n'


def pattern(example):
    """Spacing does not count. `…` is any text in a line, or by itself any lines."""
    lines = (" ".join(line.split()) for line in example.splitlines())
    patterns = (".*".join(map(re.escape, line.split("…"))) for line in lines)
    return "\n".join(patterns).replace("\n.*\n", "\n(?:.+\n)*")


def test_the_guide(blank_site, tmp_path, cleanup):
    site = blank_site.copy_to(tmp_path / "site")
    server = Keystone(site, tmp_path / "server", settings=METHODS)
    keystone = cleanup.enter_context(server)
    cloud = Cloud(keystone.address)
    incident = Incident(cloud)
    replicas = []
    for host in HOSTS:
        (tmp_path / host).mkdir()
        settings = incident.gateway_settings(f"{host}/audit.log")
        replicas.append(Gateway(tmp_path, [keystone.url], settings))
        cleanup.enter_context(replicas[-1].start())
        replicas[-1].logged(message="rules in force")
    since = datetime.now(UTC).isoformat()
    incident.stage(replicas)
    # A login's reply does not wait for its event.
    files = [tmp_path / host / "audit.log" for host in HOSTS]
    wait_until(
        lambda: sum(event.get("rule") == "logins" for event in events_in(*files)) == 7,
        "the logins' events",
    )

    write_openrc(tmp_path, keystone)
    (settings,) = blocks(PAGE, "bash")
    settings = re.sub("SINCE=.*", f"SINCE={since}", settings)
    script = "".join(["set -e -o pipefail\n", SSH, settings, *blocks(PAGE, "sh")])
    shell = subprocess.run(
        ["bash", "-c", script],
        env=readers_environment(tmp_path),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=300,
        check=False,
    )
    assert shell.returncode == 0, shell.stdout

    output = "\n".join(" ".join(line.split()) for line in shell.stdout.splitlines())
    for example in blocks(PAGE, "text"):
        assert re.search(pattern(example), output), shell.stdout
    seen, made = (
        (tmp_path / "incident" / name).read_text() for name in ("seen", "made")
    )
    assert set(seen.split()) == {incident.stolen_key["id"], incident.stolen_seed["id"]}
    assert set(made.split()) == set(incident.made.values())
