"""The filters of `events` and `access`, and the rows of changes and logins."""

import csv
import io

import pytest
from lab.cloud import expect
from lab.gateway import RECORDING
from support.checks import calls_to, report_rows, stop, trustgate
from support.logs import ADMIN, ALICE, BOB, CAROL, Run

CREDENTIALS = "/v3/credentials"


def mixed():
    run = Run(changes="audit", logins="audit")
    run.logs_in(1, ALICE, client="192.0.2.7", methods=["password", "totp"])
    run.shows(2, BOB, client="2001:db8::1", item_id="seed")
    run.changes(3, "POST", "/v3/projects", item_type="project", item_id="p")
    own = {"owner": ADMIN, "outcome": "own", "rule": "takeover"}
    run.changes(4, "POST", CREDENTIALS, **own, item_id="key", change="credential")
    grant = f"/v3/projects/p/users/{CAROL}/roles/r"
    run.changes(5, "PUT", grant, owner=CAROL, item_type="role", item_id="r")
    return run.stop(6).lines


LOGIN, READ, PROJECT = (ALICE, "login"), (BOB, "shown"), (None, "changed")
OWN_KEY, GRANT = (ADMIN, "own"), (CAROL, "changed")


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", [READ, PROJECT, OWN_KEY, GRANT]),
        (f"--caller={ALICE}", [LOGIN]),
        (f"--owner={ALICE} --owner={BOB}", [LOGIN, READ]),
        ("--rule=logins", [LOGIN]),
        ("--rule=changes", [PROJECT, OWN_KEY, GRANT]),
        ("--outcome=login --outcome=Shown", [LOGIN, READ]),
        ("--client=192.0.2.0/24", [LOGIN]),
        ("--client=2001:db8::1 --client=::ffff:192.0.2.7", [LOGIN, READ]),
        ("--client=192.0.2.7 --outcome=shown", []),
        ("--item=SEED --item=key", [READ, OWN_KEY]),
        ("--item=p", [PROJECT, GRANT]),
    ],
)
def test_values_are_alternatives_and_filters_must_all_match(rows, flags, expected):
    assert rows(mixed(), *flags.split(), kind="events") == expected
    assert set(rows(mixed(), *flags.split())) == set(expected)


def test_a_table_shows_what_changed_and_how_a_user_logged_in(report):
    flags = ["--rule=changes,logins"]
    table = report(mixed(), *flags, kind="events").stdout.splitlines()
    assert "password,totp" in table[1] and " create_credential " in table[3]
    assert table[2].split()[5:8] == ["-", "changes", "changed"]
    as_csv = report(mixed(), *flags, "--format=csv", kind="events").stdout
    assert next(csv.DictReader(io.StringIO(as_csv)))["methods"] == "password,totp"


@pytest.mark.parametrize(
    ("method", "path", "item_type", "for_anyone"),
    [
        ("POST", "/v3/projects", "project", []),
        ("DELETE", f"{CREDENTIALS}/c", "credential", [(ALICE, "unknown")]),
        ("PUT", "/v3/OS-FEDERATION/mappings/m", "mapping", [(ALICE, "unknown")]),
        ("DELETE", "/v3/x/../users/u", None, [(ALICE, "unknown")]),
    ],
)
def test_a_write_without_an_owner(rows, method, path, item_type, for_anyone):
    log = Run().changes(1, method, path, item_type=item_type).lines
    assert rows(log, "--owner", ALICE) == for_anyone


def test_a_password_change_under_an_odd_spelling_could_be_anyones(rows, verdict):
    odd = dict.fromkeys(["caller", "owner"], "á" * 32)
    log = Run().changes(1, "POST", "/v3/users/x/password", outcome="own", **odd).lines
    assert rows(log, "--owner", ALICE) == [(ALICE, "unknown")]
    assert "caller is not known" in verdict(log, "--caller", ALICE)


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--client=ctl1", "expected an IP address or a CIDR"),
        ("--outcome=denied", "expected changed, shown, unknown, refused"),
        ("--item= ", "expected an id"),
        ("--replicas=0", "expected the number of gateways"),
    ],
)
def test_a_bad_value_is_explained(report, flag, words):
    assert words in report(mixed(), flag, status=2).stderr


def test_a_list_that_does_not_name_all_its_items_may_have_held_any(rows, verdict):
    run = Run().shows(1, ALICE, BOB, items=["a", "b"], item_count=2)
    assert rows(run.lines, "--item=x") == []
    assert "No event in this answer names the item x." in verdict(run.lines, "--item=x")
    assert "S3 requests" in verdict(run.lines, "--item=a")
    run.shows(2, ALICE, BOB, items=["a"], item_count=9).shows(3, CAROL)
    assert rows(run.lines, "--item=b", kind="events") == [
        (None, "shown"),
        (None, "unknown"),
        (CAROL, "unknown"),
    ]
    assert "Up to 8 items are not named" in verdict(run.lines, "--item=b")


def test_one_key_is_found_by_either_of_its_ids(start, keystone, cloud):
    gateway, owner = start(keystone, credentials={"mode": "audit"}), cloud.user()
    key, other = cloud.ec2_key(owner), cloud.totp_seed(owner)
    ec2 = f"/v3/users/{owner.id}/credentials/OS-EC2"
    paths = [f"{ec2}/{key['access']}", f"{CREDENTIALS}/{key['id']}", ec2, CREDENTIALS]
    for path in [*paths, f"{CREDENTIALS}/{other['id']}"]:
        expect(200, gateway.get(path, cloud.admin.token))
    for item in (key["id"], key["access"]):
        found = report_rows(gateway.log, "--item", item)
        assert [(row["path"], row["outcome"]) for row in found] == [
            (path, "shown") for path in paths
        ]


def openrc(user, url):
    env = {f"OS_{key.upper()}": value for key, value in user.auth_config().items()}
    return env | {"OS_AUTH_URL": url}


def test_names_are_asked_only_for_the_answer(keystone, cloud, tmp_path):
    run = Run().shows(1, cloud.alice.id)
    for number in range(50):
        run.shows(2, f"{number:032}")
    (tmp_path / "log").write_text("\n".join(run.stop(3).lines))
    flags, env = (
        ["--names", "--strict", "--owner=alice"],
        openrc(cloud.admin, keystone.url),
    )
    with calls_to(keystone) as calls:
        (row,) = report_rows(tmp_path / "log", *flags, env=env)
    assert row["owner_name"] == "alice@Default"
    assert not [call for call in calls if "/users/0000" in call]


def test_a_name_is_found_in_any_case_and_beyond_the_list_limit(
    new_keystone, cloud, tmp_path
):
    limited = new_keystone(settings="[DEFAULT]\nlist_limit = 1\n")
    domain = cloud.create("/v3/domains", domain={"name": f"Last-{tmp_path.name}"})
    user = cloud.create("/v3/users", user={"name": "eve", "domain_id": domain["id"]})
    log, env = tmp_path / "log", openrc(cloud.admin, limited.url)
    log.write_text("\n".join(Run().shows(1, cloud.bob.id, user["id"]).lines))
    for name, expected in [
        ("bob@default", cloud.bob.id),
        (f"eve@{domain['name'].lower()}", user["id"]),
        ("eve", user["id"]),
    ]:
        (row,) = report_rows(log, "--names", "--owner", name, env=env)
        assert row["owner"] == expected
    failed = trustgate("report", "access", log, "--names", "--owner=zoe", env=env)
    assert (
        "list_limit" in failed.stderr and "search in Keystone failed" in failed.stderr
    )


def test_a_deleted_user_is_found_by_name(start, keystone, cloud):
    gateway, dave = start(keystone, **RECORDING), cloud.user()
    expect(204, gateway.request("DELETE", f"/v3/users/{dave.id}", cloud.admin.token))
    stop(gateway)
    (row,) = report_rows(gateway.log, "--owner", f"{dave.name}@Default")
    assert (row["owner"], row["method"]) == (dave.id, "DELETE")


def test_a_login_that_names_no_key_or_no_user_is_an_unknown_row(rows):
    run = (
        Run(logins="audit").logs_in(1, ALICE, item_type="ec2").logs_in(2, None).stop(3)
    )
    assert rows(run.lines, "--outcome=login", "--item=key", kind="events") == [
        (ALICE, "unknown"),
        (None, "unknown"),
    ]
    assert rows(run.lines, "--outcome=login", "--owner", BOB) == [(BOB, "unknown")]


def test_an_audit_id_selects_its_login_and_the_tokens_rescoped_from_it(rows, verdict):
    first, rescoped, other = "-" + "f" * 21, "r" * 22, "o" * 22
    run = Run(logins="audit", changes="audit")
    for minute, token, chain in [
        (1, first, first),
        (2, rescoped, first),
        (3, other, other),
    ]:
        run.logs_in(minute, ALICE, audit_id=token, audit_chain_id=chain)
    for token in (first, rescoped, other):
        run.changes(5, "DELETE", "/v3/projects/p", audit_id=token, item_type="project")
    log = run.stop(6).lines[::-1]
    options = {"kind": "events", "keys": ("outcome", "audit_id")}
    writes = [("changed", first), ("changed", rescoped)]
    assert rows(log, "--audit-id", first, **options) == [
        ("login", first),
        ("login", rescoped),
        *writes,
    ]
    assert (
        rows(log, "--audit-id", first, "--since=2026-12-20T10:04", **options) == writes
    )
    assert rows(log, "--audit-id", first, keys=("outcome", "count")) == [
        ("changed", 2),
        ("login", 2),
    ]
    assert "logins was off" in verdict(Run().stop(1).lines, "--audit-id", first)


def test_not_client_leaves_out_the_office(rows):
    run = Run(logins="audit")
    for client in ("192.0.2.7", "203.0.113.7", "::ffff:192.0.2.8"):
        run.logs_in(1, ALICE, client=client)
    assert rows(
        run.lines, "--not-client=192.0.2.0/24", kind="events", keys=("client",)
    ) == [("203.0.113.7",)]


def test_an_older_log_has_actions_but_cannot_say_what_is_sensitive(rows, verdict):
    run = Run(version="0.5.0", changes="audit")
    log = run.changes(1, "DELETE", f"/v3/groups/g/users/{BOB}", owner=BOB).stop(2).lines
    found = rows(
        log,
        "--action=remove-user-from-group",
        kind="events",
        keys=("action", "targets"),
    )
    assert found == [("remove_user_from_group", {"group": "g", "user": BOB})]
    assert "Not verified: A release before 0.6.0" in verdict(log, "--sensitive")
    assert verdict(Run(changes="audit").stop(2).lines, "--sensitive").startswith(
        "Complete"
    )
    assert "Not recorded: changes was off" in verdict(
        Run().stop(2).lines, "--sensitive"
    )


def test_a_bad_value_says_what_is_expected(report):
    for flag, status, words in [
        ("--action=create_grants", 2, "The nearest are create_grant, "),
        ("--action=password", 2, "The nearest are change_password, "),
        ("--audit-id=abc", 2, "22 letters and digits"),
        ("--not-client=office", 2, "an IP address or a CIDR"),
        ("--format=text", 1, "has no --format text"),
    ]:
        assert words in report(Run().lines, flag, status=status).stderr


def test_a_search_for_what_is_never_an_event_says_where_that_is(verdict):
    log = Run(logins="audit", changes="audit").stop(2).lines
    for flags in (["--rule=logins", "--outcome=refused"], ["--client=192.0.2.7"]):
        assert "Note: Failed logins are not audit events" in verdict(log, *flags)
    assert "Note: Reads of a user's own items" in verdict(log, "--outcome=own")
    assert "Note" not in verdict(log, "--outcome=changed", "--client=192.0.2.7")
