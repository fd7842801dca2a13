"""`report trace` on logs that are made by hand: how far it spreads, and what it prints."""

import hashlib
import json
import re
import shlex

import pytest
from support.checks import ROOT, run
from support.logs import ADMIN, ALICE, BOB, CAROL, Run, at

OFFICE, INTRUDER, HOME = "192.0.2.40", "203.0.113.7", "198.51.100.9"
START = ("--caller", ADMIN, f"--since={at(1)}", "--not-client=192.0.2.0/24")
KEY_ID = hashlib.sha256(b"key").hexdigest()
PROJECT, ROLE, GROUP = "1" * 32, "2" * 32, "3" * 32


class Log(Run):
    """Each event comes a second after the last, and is the intruder's unless it says otherwise."""

    def __init__(self, name="a", **options):
        super().__init__(name, **{"changes": "audit", "logins": "audit"} | options)
        self.minute = 2

    def next(self):
        return self.minute + 1 / 60

    def write(self, action, owner=None, method="POST", path="/v3/x", **fields):
        fields = {"client": INTRUDER, "action": action, "owner": owner} | fields
        fields.setdefault("concerns", "owner" if owner else "nobody")
        return self.changes(self.next(), method, path, **fields)

    def login(self, user, token, **fields):
        fields = {"client": INTRUDER, "audit_id": token} | fields
        return self.logs_in(self.next(), user, **fields)

    def reads(self, *users, items=(KEY_ID,), **fields):
        usual = {"items": items, "item_count": len(items), "item_types": ["ec2"]}
        return self.shows(self.next(), *users, client=INTRUDER, **usual | fields)

    def creates(self, user, **fields):
        return self.write("create_user", user, item_type="user", item_id=user, **fields)

    def updates(self, user, change, **fields):
        fields |= {"change": change, "targets": {"user": user}, "item_id": user}
        return self.write("update_user", user, "PATCH", **fields)

    def grants(self, user, action="create_grant", **fields):
        targets = {"project": PROJECT, "user": user, "role": ROLE}
        return self.write(action, user, "PUT", targets=targets, **fields)

    def plants_seed(self, user, seed="seed", action="create_credential", **fields):
        return self.write(action, user, item_type="totp", item_id=seed, **fields)


@pytest.fixture
def trace(report):
    def trace(log, *flags):
        done = report(log.stop(30).lines, *START, "--format=json", *flags, kind="trace")
        return json.loads(done.stdout)

    return trace


def accounts(found):
    return [account["user_id"] for account in found["accounts"]]


def commands(found):
    """Those after the first, which disables the account of --caller."""
    lines = [step["command"] for step in found["undo"][1:] if step["command"]]
    return [" ".join(shlex.split(line)[1:]) for line in lines]


def leads(found):
    return [(lead["kind"], lead["user_id"]) for lead in found["leads"]]


@pytest.mark.parametrize(
    ("change", "outcome", "is_compromised"),
    [
        *[
            (kind, "changed", True)
            for kind in ("password", "options", "name", "federated")
        ],
        ("password", "unknown", True),
        ("password", "refused", False),
        ("profile", "changed", False),
        ("attribute", "changed", False),
    ],
)
def test_which_changes_compromise_an_account(trace, change, outcome, is_compromised):
    log = (
        Log()
        .creates(CAROL, caller=ALICE)
        .updates(ALICE.upper(), change, outcome=outcome)
    )
    found = trace(log.creates(BOB, caller=ALICE))
    assert accounts(found) == ([ADMIN, ALICE, BOB] if is_compromised else [ADMIN])
    if is_compromised:
        assert commands(found) == [
            f"user set --disable -- {ALICE}",
            f"user set --disable -- {BOB}",
            f"user delete -- {BOB}",
        ]
        assert [step["check_first"] for step in found["undo"]] == [False] * 3 + [
            True
        ] * 2


def test_the_office_the_past_and_a_trustor_are_not_the_intruder(trace):
    log = Log()
    log.minute = 0
    log.creates(ALICE)
    log.minute = 2
    log.creates(BOB, client=OFFICE).creates(CAROL, caller=ADMIN, actor=ALICE)
    found = trace(log)
    assert (
        accounts(found) == [ADMIN] and found["events"] == [] and commands(found) == []
    )
    assert accounts(trace(Log().creates(CAROL, caller=ALICE, actor=ADMIN))) == [
        ADMIN,
        CAROL,
    ]


def test_a_seen_key_compromises_its_later_tokens_and_not_the_account(trace):
    key = {"item_type": "ec2", "item_id": "key", "client": HOME}
    log = Log().login(ALICE, "before", **key).reads(ALICE, BOB)
    log.login(ALICE, "after", **key).login(ALICE, "password", client=HOME)
    log.login(ALICE, "rescoped", audit_chain_id="after", client=HOME)
    for token in ("before", "password", "rescoped"):
        log.plants_seed(ALICE, token, caller=ALICE, audit_id=token, client=HOME)
    found = trace(log)
    assert accounts(found) == [ADMIN]
    assert commands(found) == [
        "credential delete -- rescoped",
        f"credential delete -- {KEY_ID}",
    ]
    assert [step["check_first"] for step in found["undo"]] == [False, False, True]
    assert ("token_held", ALICE) in leads(found)


def test_a_seed_explains_only_a_login_without_a_password_or_an_office(trace):
    log = Log().plants_seed(ALICE).login(BOB, "other", methods=["totp"], client=HOME)
    log.login(ALICE, "both", methods=["password", "totp"], client=HOME)
    log.login(ALICE, "seed", methods=["totp"])
    log.plants_seed(ALICE, action="delete_credential", client=OFFICE)
    log.login(ALICE, "office", methods=["totp"], client=OFFICE)
    # A login does not say which seed it used, and he may know another.
    found = trace(log.login(ALICE, "later", methods=["totp"], client=HOME))
    assert [row["audit_id"] for row in found["events"]] == [None, "seed", "later"]
    assert commands(found) == []


def test_a_list_of_trusts_compromises_no_trustee(trace):
    trusts = {
        "rule": "trust_list",
        "path": "/v3/OS-TRUST/trusts",
        "item_types": ["trust"],
    }
    log = Log().reads(ALICE, BOB, items=["t"], **trusts)
    found = trace(log.login(BOB, "token", item_type="trust", item_id="t", client=HOME))
    assert len(found["undo"]) == 1 and {row["caller"] for row in found["events"]} == {
        ADMIN
    }


def test_only_the_deletion_of_that_very_item_removes_a_step(trace):
    log = (
        Log().creates(ALICE).grants(ALICE).plants_seed(ALICE).grants(BOB).grants(CAROL)
    )
    log.write("delete_user", ALICE, "DELETE", item_id=ALICE, client=OFFICE)
    log.grants(BOB.upper(), "revoke_grant", client=OFFICE)
    found = trace(log.grants(CAROL, "revoke_grant", client=OFFICE, outcome="unknown"))
    assert commands(found) == [
        "credential delete -- seed",
        f"role remove --user={CAROL} --project={PROJECT} -- {ROLE}",
        f"role remove --user={ALICE} --project={PROJECT} -- {ROLE}",
    ]
    (gone,) = (lead for lead in found["leads"] if lead["kind"] == "assignment_gone")
    assert gone["event"]["owner"] == BOB


def test_an_application_credential_outlives_the_disabling_of_its_user(trace):
    made = {"item_type": "application_credential", "item_id": "made"}
    log = Log().write("create_application_credential", BOB, **made)
    log.updates(BOB, "profile", enabled=False).updates(BOB, "profile", enabled=True)
    found = trace(log.login(BOB, "later", **made | {"client": OFFICE}))
    assert commands(found)[0] == "application credential delete -- made"
    assert found["events"][-1]["audit_id"] == "later"


def test_a_key_that_is_made_again_for_a_victim_keeps_its_step(trace):
    key = {"item_type": "ec2", "item_id": KEY_ID}
    log = Log().creates(ALICE).write("create_credential", ALICE, **key)
    log.write("delete_credential", ALICE, "DELETE", **key)
    log.write("create_credential", BOB, **key)
    found = trace(log.write("delete_user", ALICE, "DELETE", item_id=ALICE))
    assert commands(found) == [f"credential delete -- {KEY_ID}"]


def test_a_login_with_a_long_access_key_is_followed_by_the_credentials_id(trace):
    key = {"item_type": "ec2", "item_id": KEY_ID}
    log = Log().write("create_credential", BOB, **key).login(BOB, "token", **key)
    assert ("token_held", BOB) in leads(trace(log))


def test_his_token_and_his_accounts_are_followed_from_any_address(trace):
    log = Log().login(ADMIN, "his").login(ADMIN, "owners", client=OFFICE)
    log.creates(CAROL, audit_id="owners", client=OFFICE)
    log.creates(ALICE, audit_id="his", client=OFFICE)
    found = trace(log.creates(BOB, caller=ALICE, client=OFFICE))
    assert accounts(found) == [ADMIN, ALICE, BOB]
    assert leads(found) == [("service_acted", None)]
    addresses = found["accounts"][0]["addresses"]
    assert [(it["address"], it["count"], it["excluded"]) for it in addresses] == [
        (INTRUDER, 1, False),
        (OFFICE, 3, True),
    ]


def test_every_action_has_a_step_and_only_what_he_made_is_deleted_unmarked(trace):
    source = (ROOT / "src/audit/actions.rs").read_text()
    routes = re.findall(r'\((\w+), +"(.*)", "(\w+)", ', source)
    log = Log()
    for number, (method, path, action) in enumerate(routes):
        # No two of the writes name the same item.
        item = f"{number:032x}"
        targets = dict.fromkeys(re.findall(r"{(\w+)}", path), item)
        log.write(action, None, method, item_id=item, targets=targets)
    steps = trace(log)["undo"][1:]
    assert len(steps) == len(routes) > 90
    unmarked = [step["command"] for step in steps if not step["check_first"]]
    assert [command.partition(" --")[0] for command in unmarked] == [
        "openstack application credential delete",
        "openstack trust delete",
        "openstack credential delete",
        "openstack credential delete",
    ]


def test_a_command_restores_what_he_took_unless_that_would_help_him(trace):
    log = Log().grants(ALICE, "revoke_grant").grants(ADMIN, "revoke_grant")
    log.grants(BOB).grants(BOB, "revoke_grant")
    log.updates(ALICE, "profile", enabled=False).updates(
        ADMIN, "profile", enabled=False
    )
    log.write("update_domain", item_type="domain", item_id=GROUP, enabled=True)
    found = trace(log)
    assert commands(found) == [
        f"domain set --disable -- {GROUP}",
        f"user set --enable -- {ALICE}",
        f"role add --user={ALICE} --project={PROJECT} -- {ROLE}",
    ]
    assert "enabled the domain" in found["undo"][1]["description"]


def test_an_implied_role_names_both_roles_and_its_route(trace):
    both = {"targets": {"role": ROLE, "implied_role": GROUP}, "role_name": "manager"}
    log = Log().write("create_implied_role", method="PUT", **both)
    step = trace(log)["undo"][1]["description"]
    assert f"DELETE /v3/roles/{ROLE}/implies/{GROUP}" in step

    log = Log().write("create_implied_role", method="PUT", **both)
    found = trace(log.write("delete_implied_role", method="DELETE", **both))
    assert "stopped 22222222… from implying manager" in found["undo"][1]["description"]
    assert (commands(found), leads(found)) == ([], [("assignment_gone", None)])


def test_a_secret_from_a_list_is_described_as_far_as_the_log_knows_it(trace):
    one, several = (
        trace(log)["undo"][1]["description"]
        for log in (
            Log().reads(ALICE),
            Log().reads(ALICE, BOB, item_types=["ec2", "totp"]),
        )
    )
    assert "knows this EC2 key of" in one
    assert "ec2 and totp" in several and f"GET /v3/credentials/{KEY_ID}" in several


def test_an_id_that_no_event_confirms_is_not_verified(report):
    flags = (f"--caller={GROUP}", *START[2:])
    text = report(Log().login(ADMIN, "a").stop(30).lines, *flags, kind="trace").stdout
    assert f"Not verified: No event shows that {GROUP} is a user" in text


def test_the_script_runs_only_the_unmarked_commands(report):
    name = "a\nopenstack user delete admin\r\u2028\\"
    log = Log().creates(ALICE, owner_name=name).plants_seed(BOB).grants(ALICE)
    flags = (*START, "--format=script")
    script = report(log.stop(30).lines, *flags, kind="trace").stdout
    done = run("sh", "-c", f'openstack() {{ echo "$@"; }}\n{script}')
    assert (done.stderr, done.stdout.splitlines()) == (
        "",
        [
            f"user set --disable -- {ADMIN}",
            f"user set --disable -- {ALICE}",
            "credential delete -- seed",
        ],
    )
    assert f"\n# openstack user delete -- '{ALICE}'\n" in script
    assert "does not mean that the cloud is clean" in script


def test_the_logs_of_replicas_are_merged_by_time(report):
    first, second = Log("a"), Log("b")
    first.minute, second.minute = 5, 4
    lines = (
        first.creates(BOB, caller=ALICE).stop(30).lines
        + second.creates(ALICE).stop(30).lines
    )
    found = json.loads(report(lines, *START, "--format=json", kind="trace").stdout)
    assert accounts(found) == [ADMIN, ALICE, BOB]


def test_the_leads(trace):
    log = (
        Log()
        .login(CAROL, "earlier")
        .updates(ALICE, "profile", enabled=True)
        .grants(BOB)
    )
    log.write(
        "create_grant",
        None,
        "PUT",
        targets={"project": PROJECT, "group": GROUP, "role": ROLE},
    )
    log.write("create_project", caller=None, client=HOME).write(None, method="PUT")
    log.write(
        None,
        caller=None,
        outcome="unknown",
        token_status="absent_or_invalid",
        client="::1",
    )
    log.reads(ALICE, item_count=900).write("authorize_request_token", ADMIN, "PUT")
    found = trace(
        log.write("update_endpoint", item_id="e").write("update_mapping", item_id="m")
    )
    assert leads(found) == [
        ("account_enabled", ALICE),
        ("account_given_role", BOB),
        ("group_given_role", None),
        ("shared_address", CAROL),
        ("no_caller", None),
        ("not_followed", None),
        ("list_cut", None),
        ("oauth1_grant", None),
        ("catalog_changed", None),
        ("federation_changed", None),
    ]
    assert accounts(found) == [ADMIN]


@pytest.mark.parametrize(
    "step",
    [
        lambda log: log.updates("alice", "password", outcome="unknown"),
        lambda log: log.grants("admin", outcome="unknown"),
        lambda log: log.updates("\u00e0" + ALICE[1:], "password"),
        lambda log: log.plants_seed(ALICE, "a\nopenstack user delete admin"),
        lambda log: log.plants_seed(ALICE, "[hidden]"),
        lambda log: log.write("create_user", outcome="unknown", concerns="anyone"),
        lambda log: log.updates(ALICE, None),
    ],
)
def test_text_that_may_not_be_the_id_is_a_lead_and_no_command(trace, step):
    found = trace(step(Log()))
    assert commands(found) == [] and leads(found) == [("not_followed", None)]
    assert "Look in Keystone" in found["undo"][1]["description"]


def test_an_id_is_one_argument_and_no_option(report):
    user = "--all'; touch x $(id) `id`"
    log = Log().updates(
        user, "password", owner_name="a\n    openstack user delete admin\x1b[2J"
    )
    text = report(log.stop(30).lines, *START, kind="trace").stdout
    lines = [
        line for line in text.splitlines() if line.lstrip().startswith("openstack ")
    ]
    assert len(lines) == 2 and "\x1b" not in text
    echoed = run("bash", "-c", f"openstack() {{ printf '%s\\n' \"$@\"; }}; {lines[1]}")
    assert echoed.stdout.splitlines() == ["user", "set", "--disable", "--", user]


@pytest.mark.parametrize("rule", ["changes", "logins", "takeover", "credentials"])
def test_a_rule_that_was_off_makes_it_incomplete(report, rule):
    report(Log().login(ADMIN, "a").stop(30).lines, *START, "--strict", kind="trace")
    log = Log(**{rule: "off"}).login(ADMIN, "a").stop(30).lines
    text = report(log, *START, "--strict", kind="trace", status=3).stdout
    assert f"Not recorded: {rule} was off" in text and "--rule" not in text


def test_a_log_of_0_5_0_is_followed_and_the_verdict_says_what_it_lacks(report):
    old = {"client": INTRUDER, "owner": ALICE}
    log = Log(version="0.5.0").changes(3, "POST", "/v3/users", item_id=ALICE, **old)
    log.changes(4, "PUT", f"/v3/system/users/{ALICE}/roles/{ROLE}", **old)
    text = report(log.stop(30).lines, *START, kind="trace").stdout
    assert f"role remove --system=all --user='{ALICE}' -- '{ROLE}'" in text
    assert f"user delete -- '{ALICE}'" in text
    assert "Incomplete" in text and "WebSSO logins" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (START[2:], "--caller <USER>"),
        (START[:2], "--since <TIME>"),
        ((*START, "--format=csv"), "Use text, script or json"),
        ((*START, "--format=table"), "Use text, script or json"),
        ((*START, "--rule=changes"), "Leave out --rule"),
        ((*START, "--caller=nobody"), "nobody"),
        (
            (*START, "--caller=ops"),
            f"could be {ALICE} (ops@A) or {BOB} (ops@B). Give the id.",
        ),
    ],
)
def test_errors(report, flags, message):
    log = (
        Log()
        .login(ALICE, "a", caller_name="ops@A")
        .login(BOB, "b", caller_name="ops@B")
    )
    status = 2 if message.endswith(">") else 1
    assert message in report(log.lines, *flags, kind="trace", status=status).stderr


def test_without_the_offices_addresses_a_note_warns(report):
    text = report(Log().stop(30).lines, *START[:3], kind="trace").stdout
    assert "Note: Without --not-client" in text
