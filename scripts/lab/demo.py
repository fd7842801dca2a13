"""Shows the main rule in front of a real Keystone, and then the optional parts."""

import os
import shlex
import signal
import subprocess
import sys
import tempfile
import textwrap
from dataclasses import dataclass
from pathlib import Path

from lab.cloud import LIST, TOKENS, Cloud
from lab.gateway import Gateway, Settings
from lab.incident import OFFICE, Incident
from lab.keystone import ADMIN_PASSWORD, Keystone, Site
from lab.process import exit_on_signals, say
from lab.takeover import METHODS, Intruder

INCIDENT_FILE = "incident.log"
REPEATS = 5
COLUMNS = 120


@dataclass
class Request:
    """One row of a table."""

    caller: str
    asks_for: str
    token: str
    target: str
    expected: int
    """The status through the gateway."""


def heading(text: str) -> None:
    print(f"\n{text}\n{'=' * len(text)}\n")


def require(actual: object, expected: object) -> None:
    """Ends the demo if the product did not do what the demo says."""
    if actual != expected:
        raise RuntimeError(f"expected {expected}, got {actual}")


def show_table(cloud: Cloud, gateway: Gateway, requests: list[Request]) -> None:
    print(f"{'Caller':<14}{'Asks for':<26}{'Directly':<10}Through trustgate")
    for request in requests:
        direct = cloud.address.get(request.target, request.token).status
        gated = gateway.get(request.target, request.token).status
        note = "  <- stopped by the rule" if (direct, gated) == (200, 403) else ""
        print(f"{request.caller:<14}{request.asks_for:<26}{direct:<10}{gated}{note}")
        require(gated, request.expected)


def show_main_rule(keystone: Keystone, cloud: Cloud, gateway: Gateway) -> None:
    heading("The main rule: each caller lists only their own trusts")
    admin, alice, bob = cloud.admin, cloud.alice, cloud.bob
    cloud.trust(bob, cloud.carol)
    as_alice = cloud.trust_token(bob, cloud.trust(alice, bob, impersonation=True))
    hers = alice.as_trustor
    disguised = hers.replace("trusts", "%74rusts/")
    requests = [
        Request("alice", "her own trusts", alice.token, hers, 200),
        Request("bob", "alice's trusts", bob.token, hers, 403),
        Request("bob as alice", "alice's trusts", as_alice, hers, 200),
        Request("admin", "its own trusts", admin.token, admin.as_trustor, 200),
        Request("admin", "alice's trusts", admin.token, hers, 403),
        Request("admin", "the same, as /%74rusts/", admin.token, disguised, 403),
        Request("admin", "everybody's trusts", admin.token, LIST, 403),
        Request("admin", "the list of users", admin.token, "/v3/users", 200),
        Request("a bad token", "alice's trusts", "bad", hers, 401),
    ]
    show_table(cloud, gateway, requests)
    show_vary(cloud, gateway)
    show_cache(keystone, cloud, gateway)


def show_vary(cloud: Cloud, gateway: Gateway) -> None:
    print("\nOne URL has a different reply for each token, and every reply says so:\n")
    for user in (cloud.alice, cloud.admin):
        reply = gateway.get(cloud.alice.as_trustor, user.token)
        vary = reply.header("Vary")
        print(f"{user.name} asks for alice's trusts: {reply.status}, Vary: {vary}")
        require(vary, "X-Auth-Token")


def show_cache(keystone: Keystone, cloud: Cloud, gateway: Gateway) -> None:
    print("\nThe gateway introspects a new token once, and caches its user:\n")
    print(f"{'Requests with one new token':<34}{'Introspections':<16}Lists forwarded")
    token = cloud.token(cloud.admin)
    for what, target, count, expected in [
        ("1 list of its own trusts", cloud.admin.as_trustor, 1, (1, 1)),
        (f"{REPEATS} more of those", cloud.admin.as_trustor, REPEATS, (0, REPEATS)),
        (f"{REPEATS} lists of alice's trusts", cloud.alice.as_trustor, REPEATS, (0, 0)),
    ]:
        before = len(keystone.calls())
        for _ in range(count):
            gateway.get(target, token)
        calls = keystone.calls()[before:]
        introspections = sum(TOKENS in call for call in calls)
        lists = sum(LIST in call for call in calls)
        print(f"{what:<34}{introspections:<16}{lists}")
        require((introspections, lists), expected)


def show_further_rules(cloud: Cloud, folder: Path) -> None:
    heading("Optional: rules for stored secrets and accounts")
    admin, alice = cloud.admin, cloud.alice
    swift = cloud.user("swift", role="admin", project="service")
    key = f"/v3/users/{alice.id}/credentials/OS-EC2/{cloud.ec2_key(alice)['access']}"
    settings: Settings = {
        "credentials": {"mode": "enforce", "ec2_key_readers": [swift.id]},
        "takeover": {"mode": "enforce"},
    }
    requests = [
        Request("alice", "her own EC2 secret", alice.token, key, 200),
        Request("admin", "alice's EC2 secret", admin.token, key, 403),
        Request("swift, exempt", "alice's EC2 secret", swift.token, key, 200),
    ]
    gateway = Gateway(folder, [cloud.address.url], settings)
    with gateway.start():
        show_table(cloud, gateway, requests)
        print("\nThe admin adds a TOTP seed for alice, and logs in as her with it:\n")
        for name, way, expected in [
            ("Through trustgate", gateway, (403, 401)),
            ("Directly", cloud.address, (201, 201)),
        ]:
            seed, login = Intruder(cloud, way, alice).totp_seed()
            print(f"{name:<19}the seed gets {seed.status}, the login {login.status}")
            require((seed.status, login.status), expected)


def show_incident(cloud: Cloud, folder: Path) -> None:
    heading("Optional: the audit log")
    print("The password of the admin ops leaks, while the rules are in audit mode.\n")
    incident = Incident(cloud)
    settings = incident.gateway_settings(INCIDENT_FILE)
    gateway = Gateway(folder, [cloud.address.url], settings)
    with gateway.start():
        since = gateway.logged(message="rules in force")["time"]
        incident.stage([gateway])
        gateway.signal(signal.SIGTERM)
        gateway.process.child.wait(60)

    arguments = ["report", "trace", "--caller=ops", f"--since={since}"]
    arguments += [f"--not-client={OFFICE}", "--names", INCIDENT_FILE]
    print("$ trustgate", *arguments[:4], "\\\n   ", *arguments[4:])
    openrc = {
        "OS_AUTH_URL": cloud.address.url,
        "OS_USERNAME": "admin",
        "OS_PASSWORD": ADMIN_PASSWORD,
        "OS_PROJECT_NAME": "admin",
    }
    command = [os.environ["TRUSTGATE"], *arguments, "--strict"]
    trace = subprocess.check_output(command, cwd=folder, env=openrc, text=True)
    for line in trace.splitlines():
        if len(line) > COLUMNS and line.lstrip().startswith("openstack "):
            # A command with three ids continues on a second line, as in a shell.
            print(line.replace(" -- ", " \\\n        -- "))
        else:
            print(textwrap.fill(line, COLUMNS, subsequent_indent="    "))
    print("\ndocs/investigating.md has the whole investigation.")


def show_examples(cloud: Cloud, gateway: Gateway, folder: Path) -> None:
    heading("Try the main rule yourself")
    # A token is wider than a terminal, so the variables are in a file.
    variables = {
        "ALICE": cloud.alice.token,
        "ADMIN": cloud.admin.token,
        "ALICES_TRUSTS": cloud.alice.as_trustor,
    }
    file = folder / "variables"
    file.write_text("".join(f"{k}={shlex.quote(v)}\n" for k, v in variables.items()))
    print(f"source {file}")
    for caller, url, note in [
        ("ALICE", gateway.url, "200"),
        ("ADMIN", gateway.url, "403"),
        ("ADMIN", cloud.address.url, "200, directly"),
    ]:
        print(f'curl -i -H "X-Auth-Token: ${caller}" "{url}$ALICES_TRUSTS"  # {note}')
    print(f"curl {gateway.admin.url}/metrics\n", flush=True)


def run(site: Site, folder: Path, keep_running: bool) -> None:
    with Keystone(site, folder / "keystone", settings=METHODS) as keystone:
        cloud = Cloud(keystone.address)
        gateway = Gateway(folder, [keystone.url], {"auth": cloud.service.auth_config()})
        with gateway.start():
            show_main_rule(keystone, cloud, gateway)
            show_further_rules(cloud, folder)
            show_incident(cloud, folder)
            if keep_running:
                show_examples(cloud, gateway, folder)
                say("Paste those lines into another terminal. Ctrl-C stops the demo.")
                signal.pause()


def main() -> None:
    exit_on_signals()
    with tempfile.TemporaryDirectory(prefix="trustgate-demo-") as name:
        folder = Path(name)
        say("Setting up Keystone's database and starting it (about half a minute)")
        run(Site.create(folder / "site"), folder, keep_running="--once" not in sys.argv)


if __name__ == "__main__":
    main()
