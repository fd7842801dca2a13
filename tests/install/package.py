"""The Debian package under real systemd. scripts/test-install prepares and runs this."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from lab.cloud import TOKENS
from lab.process import Process, free_port, is_listening, wait_until
from lab.wire import Address, Http1, head
from support.checks import ROOT, run, traffic

INSTALL = Path(os.environ["INSTALL"])
CONFIG = "/etc/trustgate/trustgate.toml"
GATEWAY = Address(5001)


class Machine:
    """A booted Debian that shares the tests' private network."""

    def __init__(self, root, process):
        self.root, self.process = root, process

    def init(self):
        children = self.process.members()[1:]
        comm = (Path(f"/proc/{child}/comm") for child in children)
        return next((p.parent.name for p in comm if p.read_text() == "systemd\n"), None)

    def attempt(self, script):
        enter = ["nsenter", "--target", self.init(), "--all"]
        clean = ["env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin"]
        return run(*enter, *clean, "sh", "-ec", script)

    def sh(self, script):
        done = self.attempt(script)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout.strip()

    def main_pid(self):
        return self.sh("systemctl show --value -p MainPID trustgate")


@pytest.fixture
def machine(tmp_path, cleanup):
    root = tmp_path / "root"
    root.mkdir()
    cleanup.callback(shutil.rmtree, root)
    subprocess.run(["tar", "-xf", INSTALL / "system.tar", "-C", root], check=True)
    for revision in "12":
        shutil.copy(INSTALL / f"{revision}.deb", root)
    # So low that the test's traffic would be cut, were the unit's own limit not in force.
    (root / "etc/systemd/journald.conf").write_text("[Journal]\nRateLimitBurst=50\n")
    boot = ["systemd-nspawn", "-b", "--register=no", "--keep-unit", "-D", root]
    process = cleanup.enter_context(Process(boot, tmp_path / "boot.log"))
    machine = Machine(root, process)
    process.wait_for(machine.init, "systemd")
    cleanup.callback(process.child.wait, 60)
    cleanup.callback(process.child.terminate)
    is_up = "systemctl is-system-running --wait | grep -E 'running|degraded'"
    process.wait_for(lambda: machine.attempt(is_up).returncode == 0, "the boot")
    return machine


def test_lintian_reports_only_what_is_the_owners_to_fill_in():
    done = run("lintian", INSTALL / "1.deb")
    tags = {line.split()[2] for line in done.stdout.splitlines()}
    assert done.returncode != 1 and all(
        "copyright" in t or "contact" in t for t in tags
    ), done


def test_the_package_from_install_to_purge(machine, keystone, cloud):
    machine.sh("dpkg -i /1.deb; id trustgate")
    assert not is_listening(GATEWAY.port)
    assert machine.attempt("systemctl is-enabled trustgate.socket trustgate").returncode
    assert machine.sh("stat -c '%a %U %G' /etc/trustgate") == "750 root trustgate"

    machine.sh(f"sed -i 's|http://127.0.0.1:5000|{keystone.url}|' {CONFIG}")
    manual = (ROOT / "docs/operations.md").read_text()
    steps = manual.split("```sh\n")[1].split("```")[0].splitlines()
    for step in steps[-2:]:
        as_root = step.replace("sudo -u trustgate", "runuser -u trustgate --")
        machine.sh(as_root.removeprefix("sudo "))
    assert machine.sh(f"stat -c %U /proc/{machine.main_pid()}") == "trustgate"
    find = "grep 'rules in force' /var/log/trustgate/audit.log"
    in_force = wait_until(lambda: machine.attempt(find).stdout, "the policy event")
    assert '"changes":{"mode":"audit"}' in in_force
    assert '"logins":{"mode":"audit"}' in in_force

    admin, pids = cloud.admin, {machine.main_pid()}
    foreign = cloud.bob.as_trustor
    kept = [Http1(GATEWAY)]

    def on_a_kept_connection():
        kept[0].send(head("GET", "/v3", [("Host", "k")]))
        reply = kept[0].reply()
        if reply.header("Connection") == "close":
            with kept.pop():
                kept.append(Http1(GATEWAY))
        return 200, reply.status

    with traffic(
        lambda: (200, GATEWAY.get(admin.as_trustor, admin.token).status),
        lambda: (403, GATEWAY.get(foreign, admin.token).status),
        lambda: (201, GATEWAY.request("POST", TOKENS, body=admin.login_body()).status),
        on_a_kept_connection,
    ) as results:
        for step in [*["systemctl restart trustgate"] * 3, "dpkg -i /2.deb", None]:
            count = len(results)
            wait_until(lambda count=count: len(results) > count + 300, "traffic")
            if step:
                machine.sh(step)
                pids.add(machine.main_pid())
        machine.sh("systemctl reload trustgate")
    assert set(results) == {(200, 200), (201, 201), (403, 403)}
    assert len(pids) == 5
    assert machine.sh("dpkg-query -Wf '${Version}' trustgate").endswith("-2")
    assert keystone.url in machine.sh(f"cat {CONFIG}")
    print(f"{len(results)} requests across 3 restarts and an upgrade, and none failed")

    def journal():
        lines = machine.sh("journalctl -u trustgate -o cat").splitlines()
        return [json.loads(line)["message"] for line in lines if line.startswith("{")]

    wait_until(lambda: journal().count("request") == len(results), "every log line")
    assert (journal().count("stopped"), journal().count("reloaded")) == (4, 1)

    def audited_denials():
        return machine.sh("cat /var/log/trustgate/audit.log*").count('"status":403')

    denials = results.count((403, 403))
    assert audited_denials() == denials
    machine.sh("logrotate --force /etc/logrotate.d/trustgate")

    machine.sh(f"echo 'mode = sometimes' >>{CONFIG}")
    assert machine.attempt("systemctl reload trustgate").returncode
    assert GATEWAY.get(foreign, admin.token).status == 403

    machine.sh("dpkg --purge trustgate; test ! -e /etc/trustgate")
    assert machine.sh("find /etc/systemd -name 'trustgate.*'") == ""
    assert not is_listening(GATEWAY.port)
    assert audited_denials() == denials + 1
    assert machine.sh("stat -c %a /var/log/trustgate/audit.log*") == "600\n600"


def test_an_upgrade_goes_on_when_the_restart_fails(machine):
    machine.sh("dpkg -i /1.deb; systemctl start trustgate")
    machine.sh(f"echo broken >>{CONFIG}; dpkg -i /2.deb")
    assert machine.attempt("systemctl is-active trustgate").returncode
    assert machine.sh("dpkg-query -Wf '${db:Status-Status}' trustgate") == "installed"


def test_the_completions_are_where_each_shell_looks(machine):
    machine.sh("dpkg -i /1.deb")
    machine.sh("test -s /usr/share/zsh/vendor-completions/_trustgate")
    machine.sh("test -s /usr/share/fish/vendor_completions.d/trustgate.fish")
    script = (
        ". /usr/share/bash-completion/completions/trustgate; "
        "COMP_WORDS=(trustgate report ev); COMP_CWORD=2; "
        "_trustgate trustgate ev report; echo $COMPREPLY"
    )
    assert machine.sh(f"bash -c '{script}'") == "events"


@pytest.mark.parametrize("is_waited_for", [False, True])
def test_the_socket_outlasts_failed_starts(
    machine, keystone, cloud, cleanup, is_waited_for
):
    machine.sh(f"dpkg -i /1.deb; cp {CONFIG} /good; echo broken >>{CONFIG}")
    # Were the gateway to bind server.listen, it would be this port and not the socket's.
    elsewhere = free_port()
    machine.sh(
        f"sed -i 's|http://127.0.0.1:5000|{keystone.url}|; s|:5001|:{elsewhere}|' /good"
    )
    machine.attempt("systemctl enable --now trustgate.socket trustgate.service")
    if is_waited_for:
        cleanup.enter_context(GATEWAY.connect())

    def failed_starts():
        return machine.sh("journalctl -u trustgate -o cat").count(
            f"trustgate: {CONFIG}"
        )

    wait_until(lambda: failed_starts() >= 5, "five failed starts")
    # Past the ten seconds in which systemd counts them.
    time.sleep(11)
    machine.sh(f"cp /good {CONFIG}; systemctl start trustgate")
    assert machine.attempt("systemctl is-active trustgate.socket").stdout == "active\n"
    assert GATEWAY.get(cloud.bob.as_trustor, cloud.bob.token).status == 200
    assert not is_listening(elsewhere)
