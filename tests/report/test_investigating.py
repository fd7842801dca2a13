"""The commands of docs/investigating.md, as they stand, after a breach behind two replicas."""

import os
import re
import subprocess
from datetime import UTC, datetime
from pathlib import Path

from lab.cloud import Cloud
from lab.gateway import FURTHER_RULES, RECORDING, Gateway
from lab.incident import Incident
from lab.keystone import ADMIN_PASSWORD, Keystone
from lab.process import wait_until
from lab.takeover import METHODS
from support.audit import events_in
from support.checks import ROOT

PAGE = (ROOT / "docs/investigating.md").read_text()
HOSTS = ("ctl1", "ctl2")
# Runs the command here, without sudo, on that host's directory.
SSH = 'ssh() { local command=("${@:3}"); "${command[@]/\\/var\\/log\\/trustgate/$HOME/$1}"; }\n'


def blocks(language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", PAGE)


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
        settings = {
            "server": {"trusted_proxies": ["127.0.0.1"]},
            "auth": cloud.service.auth_config(),
            "audit_log": {"file": f"{host}/audit.log"},
            **{rule: {"mode": "audit"} for rule in ("policy", *FURTHER_RULES)},
            **RECORDING,
        }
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

    (tmp_path / "admin-openrc").write_text(
        f"export OS_AUTH_URL={keystone.url} OS_USERNAME=admin OS_PROJECT_NAME=admin\n"
        f"export OS_PASSWORD={ADMIN_PASSWORD}\n"
        "export OS_USER_DOMAIN_NAME=Default OS_PROJECT_DOMAIN_NAME=Default\n"
    )
    (settings,) = blocks("bash")
    settings = re.sub("SINCE=.*", f"SINCE={since}", settings)
    script = "".join(["set -e -o pipefail\n", SSH, settings, *blocks("sh")])
    path = f"{Path(os.environ['TRUSTGATE']).parent}:{os.environ['PATH']}"
    shell = subprocess.run(
        ["bash", "-c", script],
        env={"HOME": str(tmp_path), "PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=300,
        check=False,
    )
    assert shell.returncode == 0, shell.stdout

    output = "\n".join(" ".join(line.split()) for line in shell.stdout.splitlines())
    for example in blocks("text"):
        assert re.search(pattern(example), output), shell.stdout
    seen, made = (
        (tmp_path / "incident" / name).read_text() for name in ("seen", "made")
    )
    assert set(seen.split()) == {incident.stolen_key["id"], incident.stolen_seed["id"]}
    assert set(made.split()) == set(incident.made.values())
