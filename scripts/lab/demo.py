"""Sends the same requests to Keystone directly and through the gateway, and stages a breach."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from lab.cloud import LIST, Cloud, User
from lab.gateway import Gateway, Settings
from lab.incident import Incident
from lab.keystone import ADMIN_PASSWORD, Keystone, Site
from lab.process import exit_on_signals, say
from lab.takeover import METHODS, Intruder

AUDIT_FILE, INCIDENT_FILE = "audit.log", "incident.log"


def show_table(cloud: Cloud, gateway: Gateway, swift: User) -> bool:
    """Tells whether the gateway gave every answer that the rule calls for."""
    admin, alice, bob = cloud.admin, cloud.alice, cloud.bob
    cloud.trust(bob, cloud.carol)
    as_alice = cloud.trust_token(bob, cloud.trust(alice, bob, impersonation=True))
    disguised = alice.as_trustor.replace("trusts", "%74rusts/")
    key = cloud.ec2_key(alice)
    key_path = f"/v3/users/{alice.id}/credentials/OS-EC2/{key['access']}"
    rows = [
        ("alice", "her own trusts", alice.token, alice.as_trustor, 200),
        ("bob", "alice's trusts", bob.token, alice.as_trustor, 403),
        ("bob as alice", "alice's trusts", as_alice, alice.as_trustor, 200),
        ("admin", "its own trusts", admin.token, admin.as_trustor, 200),
        ("admin", "alice's trusts", admin.token, alice.as_trustor, 403),
        ("admin", "the same, as /%74rusts/", admin.token, disguised, 403),
        ("admin", "everybody's trusts", admin.token, LIST, 403),
        ("alice", "her own EC2 secret", alice.token, key_path, 200),
        ("admin", "alice's EC2 secret", admin.token, key_path, 403),
        ("swift, exempt", "alice's EC2 secret", swift.token, key_path, 200),
        ("admin", "the list of users", admin.token, "/v3/users", 200),
        ("a bad token", "alice's trusts", "bad", alice.as_trustor, 401),
    ]
    print(f"\n{'Caller':<14}{'Asks for':<26}{'Directly':<10}Through trustgate")
    is_right = True
    for caller, what, token, target, expected in rows:
        direct = cloud.address.get(target, token).status
        gated = gateway.get(target, token).status
        note = "  <- stopped by the rule" if (direct, gated) == (200, 403) else ""
        if gated != expected:
            note, is_right = f"  WRONG: expected {expected}", False
        print(f"{caller:<14}{what:<26}{direct:<10}{gated}{note}")
    read = cloud.address.get(key_path, admin.token).json()["credential"]["secret"]
    refused = gateway.get(key_path, admin.token).json()["error"]["message"]
    print(f"\nDirectly, admin reads alice's EC2 secret: {read}")
    print(f"With [policy.credentials] on, trustgate says: {refused}\n", flush=True)
    return is_right


def show_takeover(cloud: Cloud, gateway: Gateway) -> bool:
    """Tells whether it worked directly, and only so."""
    statuses = []
    for name, way in [("Through trustgate", gateway), ("Directly", cloud.address)]:
        posted, login = Intruder(cloud, way, cloud.alice).totp_seed()
        print(
            f"{name + ':':<19}admin posts a TOTP seed for alice ({posted.status}), and logs in as her with it ({login.status})"
        )
        statuses += [posted.status, login.status]
    print(flush=True)
    return statuses == [403, 401, 201, 201]


def show_report(gateway: Gateway) -> None:
    arguments = ["report", "access", "--strict", AUDIT_FILE]
    print("$ trustgate", *arguments, flush=True)
    command = [os.environ["TRUSTGATE"], *arguments]
    subprocess.run(command, check=True, cwd=gateway.config.parent)
    print(flush=True)


def show_incident(cloud: Cloud, folder: Path) -> None:
    """Uses a gateway of its own, in audit mode, so that the intruder succeeds."""
    say("The password of the admin ops leaks, in a cloud whose rules are in audit mode")
    incident = Incident(cloud)
    settings = incident.gateway_settings(INCIDENT_FILE)
    gateway = Gateway(folder, [cloud.address.url], settings)
    with gateway.start():
        incident.stage([gateway])
        # A login's reply does not wait for its event, but a graceful stop does.
        gateway.signal(signal.SIGTERM)
        gateway.process.child.wait(60)
    print("\nWhat did the account do? Some columns are left out.")
    show_events(cloud, folder, "--caller=ops")
    print("Has anyone used the EC2 key of dave's that it saw?")
    show_events(cloud, folder, f"--item={incident.stolen_key['id']}", "--outcome=login")
    print("docs/investigating.md has the whole investigation.\n", flush=True)


def show_events(cloud: Cloud, folder: Path, *filters: str) -> None:
    """Prints the columns that fit on a screen."""
    arguments = ["report", "events", "--names", *filters, INCIDENT_FILE]
    print("$ trustgate", *arguments)
    openrc = {
        "OS_AUTH_URL": cloud.address.url,
        "OS_USERNAME": "admin",
        "OS_PASSWORD": ADMIN_PASSWORD,
        "OS_PROJECT_NAME": "admin",
    }
    command = [os.environ["TRUSTGATE"], *arguments, "--strict", "--format=json"]
    report = subprocess.run(
        command, check=True, cwd=folder, env=openrc, capture_output=True
    )
    line = "{:<15}{:<14}{:<16}{:<9}{:<8}{}"
    print(line.format("CLIENT", "CALLER", "OWNER", "OUTCOME", "METHOD", "ITEM"))
    rows = json.loads(report.stdout)
    if not rows:
        raise RuntimeError("the report found none of the intruder's events")
    for row in rows:
        keys = ("client", "caller_name", "owner_name", "outcome", "method")
        item = row["item_type"] or row["path"]
        print(line.format(*(row[key] for key in keys), item))
    print()


def show_examples(cloud: Cloud, gateway: Gateway) -> None:
    target = cloud.alice.as_trustor
    print(f"ALICE={cloud.alice.token}\nADMIN={cloud.admin.token}\n")
    for caller, url, note in [
        ("ALICE", gateway.url, "200"),
        ("ADMIN", gateway.url, "403"),
        ("ADMIN", cloud.address.url, "200, directly"),
    ]:
        print(f"curl -i -H \"X-Auth-Token: ${caller}\" '{url}{target}'  # {note}")
    audit_file = gateway.config.with_name(AUDIT_FILE)
    print(f"curl {gateway.admin.url}/metrics\ntail -f {audit_file}\n", flush=True)


def main() -> int:
    exit_on_signals()
    with tempfile.TemporaryDirectory(prefix="trustgate-demo-") as name:
        folder = Path(name)
        say("Setting up Keystone's database and starting it (about half a minute)")
        site = Site.create(folder / "site")
        with Keystone(site, folder / "keystone", settings=METHODS) as keystone:
            say("Making users and trusts")
            cloud = Cloud(keystone.address)
            swift = cloud.user("swift", role="admin", project="service")
            settings: Settings = {
                "auth": cloud.service.auth_config(),
                "audit_log": {"file": AUDIT_FILE},
                "single_trust": {"mode": "enforce"},
                "credentials": {"mode": "enforce", "ec2_key_readers": [swift.id]},
                "takeover": {"mode": "enforce"},
            }
            gateway = Gateway(folder, [keystone.url], settings)
            with gateway.start():
                if not (
                    show_table(cloud, gateway, swift) and show_takeover(cloud, gateway)
                ):
                    return 1
                show_report(gateway)
                show_incident(cloud, folder)
                if "--once" not in sys.argv:
                    show_examples(cloud, gateway)
                    say(
                        "Paste those lines into another terminal. Ctrl-C stops both servers."
                    )
                    signal.pause()
    return 0


if __name__ == "__main__":
    sys.exit(main())
