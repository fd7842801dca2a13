"""`report trace` on logs that are made by hand: how far it spreads, and what it prints."""

import hashlib
import json
import shlex

import pytest
from support.checks import run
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
        fields |= {"change": change, "targets": {"user": user}}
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
            f"user delete -- {BOB}",
        ]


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


def test_a_seed_explains_only_a_login_without_a_password_and_until_it_is_deleted(trace):
    log = Log().plants_seed(ALICE).login(BOB, "other", methods=["totp"], client=HOME)
    log.login(ALICE, "both", methods=["password", "totp"], client=HOME)
    log.login(ALICE, "seed", methods=["totp"])
    log.plants_seed(ALICE, action="delete_credential", client=OFFICE)
    found = trace(log.login(ALICE, "later", methods=["totp"], client=HOME))
    assert [row["audit_id"] for row in found["events"]] == [None, "seed"]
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


def test_what_the_log_shows_undone_is_left_out(trace):
    log = (
        Log().creates(ALICE).grants(ALICE).plants_seed(ALICE).grants(BOB).grants(CAROL)
    )
    log.write("delete_user", ALICE, "DELETE", item_id=ALICE, client=OFFICE)
    log.grants(BOB.upper(), "revoke_grant", client=OFFICE)
    found = trace(log.grants(CAROL, "revoke_grant", client=OFFICE, outcome="unknown"))
    assert commands(found) == [
        f"role remove --user={CAROL} --project={PROJECT} -- {ROLE}"
    ]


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
    assert [step["command"] for step in found["undo"][-2:]] == [None, None]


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
    report(Log().stop(30).lines, *START, "--strict", kind="trace")
    log = Log(**{rule: "off"}).stop(30).lines
    text = report(log, *START, "--strict", kind="trace", status=3).stdout
    assert rule in text.partition("\nIncomplete\n")[2].splitlines()[-1]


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
        ((*START, "--format=csv"), "only --format text and"),
        ((*START, "--format=table"), "only --format text and"),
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
