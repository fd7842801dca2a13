"""A report claims only what the log knows."""

import json
import os

import pytest
from lab.gateway import toml
from support.checks import run, trustgate
from support.logs import ALICE, BOB, Run, at

RECORDING = {"changes": "audit", "logins": "audit"}


def test_a_rule_that_only_records_is_a_gap_only_when_it_is_asked_for(verdict):
    log = Run(logins="audit").stop(5).lines
    assert verdict(log).startswith("Complete")
    assert "Note: changes was off, so this log does not show new users" in verdict(log)
    assert "Not recorded: changes was off" in verdict(log, "--rule=changes")
    assert "Note" not in verdict(log, "--rule=credentials")
    assert "Not recorded: logins was off" in verdict(Run().lines, "--outcome=login")
    only_logins = Run(logins="audit", credentials="off").stop(5).lines
    assert verdict(only_logins, "--outcome=login").startswith("Complete")


def test_rollout_ignores_the_rules_that_only_record(verdict, rows, report):
    others = dict.fromkeys(["single_trust", "credentials", "takeover"], "off")
    run = Run(trust_list="enforce", **others, **RECORDING)
    log = run.logs_in(1, ALICE).changes(2, "POST", "/v3/users").stop(5).lines
    assert "no rule in audit mode" in verdict(log, kind="rollout")
    assert rows(log, kind="rollout") == []
    for rule in RECORDING:
        done = report(log, f"--rule=trust_list,{rule}", kind="rollout", status=1)
        assert f"{rule} only records" in done.stderr


def test_deletions_that_take_items_along_are_a_note_for_an_owner(verdict, rows):
    run = Run(**RECORDING)
    for path in ("projects/p", "projects/q", "domains/d", "projects/p/tags/t"):
        run.changes(1, "DELETE", f"/v3/{path}", item_type="project")
    run.changes(2, "DELETE", "/v3/domains/e", item_type="domain", outcome="refused")
    log = run.stop(5).lines
    assert rows(log, "--owner", ALICE) == []
    assert "deletions of 2 projects and 1 domain." in verdict(log, "--owner", ALICE)
    assert "Note" not in verdict(log)


def three_runs_of_b():
    times = [(0, 60), (61, 300), (301, 400)]
    return [Run(f"b{a}", a, "ctl2").stop(b).lines for a, b in times]


@pytest.mark.parametrize(
    ("kept", "between"),
    [
        ((0, 2), "11:00:00 and 2026-12-20 15:01:00"),
        ((0,), "11:00:00 and 2026-12-20 16:40:00"),
        ((1, 2), "10:00:00 and 2026-12-20 11:01:00"),
    ],
)
def test_a_missing_run_is_a_gap_with_replicas_and_else_a_note(verdict, kept, between):
    first, runs = Run(host="ctl1").stop(400).lines, three_runs_of_b()
    whole = [line for lines in [first, *runs] for line in lines]
    assert verdict(whole, "--replicas=2").startswith("Complete")
    log = first + [line for index in kept for line in runs[index]]
    words = f"Only 1 of 2 replicas has events between 2026-12-20 {between}. Add ctl2's"
    assert f"Gap: {words}" in verdict(log, "--replicas=2")
    assert verdict(log).startswith("Complete") and f"Note: {words}" in verdict(log)


def test_a_replica_that_is_missing_throughout_is_a_gap(verdict):
    log = Run().stop(5).lines
    assert "Add the other replicas' files" in verdict(log, "--replicas=2")
    assert "Only 1 of 2" in verdict(log, "--replicas=2", kind="rollout")


def test_a_stale_log_does_not_answer_for_the_time_up_to_now(verdict):
    log, since = Run().idle(30).lines, f"--since={at(1)}"
    assert verdict(log, since, now="2026-12-21 10:00:00").startswith("Complete")
    later = {"now": "2026-12-26 10:00:00"}
    assert "Not covered: The log only has events" in verdict(log, since, **later)
    assert verdict(log, since, f"--until={at(30)}", **later).startswith("Complete")
    assert verdict(log, **later).startswith("Complete")


def test_takeover_needs_something_to_record_changed_credentials(verdict):
    log = Run(takeover="enforce", credentials="off").stop(5).lines
    assert "add --rule single_trust,trust_list." in verdict(log)
    assert "takeover shares a route with credentials" in verdict(log, "--rule=takeover")
    log = Run(credentials="off", changes="audit").stop(5).lines
    assert verdict(log, "--rule=takeover").startswith("Complete")


def test_a_clock_that_steps_back_does_not_reorder_the_policies(verdict):
    run = Run().reload(9, exempt=["x"]).reload(4, credentials="off").repeat(14).stop(20)
    assert "credentials was off" in verdict(run.lines, f"--since={at(12)}")


def test_a_list_says_how_many_it_does_not_name(report, verdict):
    users = [f"{number:032}" for number in range(200)]
    log = Run().request(1, outcome="shown", shown=users, shown_count=234).stop(2).lines
    for kind in ("access", "events"):
        assert "? (34 not named)" in report(log, kind=kind).stdout
    assert "Up to 34 users are not named." in verdict(log, "--owner", ALICE)


def test_a_long_path_is_shortened_only_in_a_table(report, rows):
    path = "/long" * 100 + "/v3/credentials"
    log = Run().shows(1, ALICE, path=path).lines
    row = report(log, kind="events").stdout.splitlines()[1]
    assert len(row) < 250 and "/long/v3/credentials" in row
    assert rows(log, kind="events", keys=["path"]) == [(path,)]


def test_an_indented_array_gets_its_remedy(report):
    events = [json.loads(line) for line in Run().shows(1, ALICE).lines]
    done = report(json.dumps(events, indent=2).encode(), status=1)
    assert "it is a JSON array. Pipe it through jq -c '.[]'." in done.stderr


def test_the_rotations_of_a_linked_audit_file_are_read(tmp_path):
    lines = [f"{line}\n" for line in Run().shows(1, ALICE).shows(2, BOB).stop(3).lines]
    (tmp_path / "disk").mkdir()
    (tmp_path / "disk/real.log.1").write_text("".join(lines[:3]))
    (tmp_path / "disk/real.log").write_text("".join(lines[3:]))
    (tmp_path / "audit.log").symlink_to("disk/real.log")
    (tmp_path / "config").write_text(toml({"audit_log": {"file": "audit.log"}}))
    done = trustgate("report", "access", "--strict", "--config", tmp_path / "config")
    assert done.returncode == 0 and ALICE in done.stdout and BOB in done.stdout


def test_lost_and_found_is_skipped_and_another_locked_directory_is_named(tmp_path):
    (tmp_path / "log").write_text("\n".join(Run().lines))
    without_root = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"]
    command = [*without_root * (os.geteuid() == 0), os.environ["TRUSTGATE"]]
    (tmp_path / "lost+found").mkdir(0)
    assert run(*command, "report", "access", tmp_path).returncode == 0
    (tmp_path / "ctl2").mkdir(0)
    assert (
        "ctl2: Permission denied" in run(*command, "report", "access", tmp_path).stderr
    )
