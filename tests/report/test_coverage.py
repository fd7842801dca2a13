"""A report finds the read, or says that it cannot be sure and why."""

import gzip
import io
import json
import re
import tarfile
import tomllib

import pytest
from lab.gateway import FURTHER_RULES
from lab.process import need
from support.checks import ROOT, run
from support.logs import ADMIN, ALICE, BOB, CAROL, Run, at, event, shown

WRITE = {"rule": "takeover", "method": "PATCH", "outcome": "changed"}
FORETOLD = {"decision": "would_deny", "reason": "foreign_credential"}


def usual():
    """Its lines 3, 5 and 7 are reads, at 10:01, 10:12 and 10:23."""
    return Run().shows(1, ALICE).idle(11).shows(12, BOB).idle(22).shows(23, CAROL)


def text(lines):
    return "".join(f"{line}\n" for line in lines).encode()


def test_only_a_complete_answer_is_an_all_clear(report, verdict):
    log = Run().stop(30).lines
    assert "No recorded event matches." in report(log).stdout
    assert verdict(log) == (
        "Complete\n"
        "  Period:    2026-12-20 10:00:00 to 2026-12-20 10:30:00 UTC\n"
        "  Replicas:  host-a (192.0.2.1:5002)\n"
        "  Rules:     credentials, single_trust, takeover, trust_list\n"
        "  Note: changes and logins were off, so this log does not show logins, new users, role grants or deleted projects.\n"
    )


@pytest.mark.parametrize(
    ("flags", "is_complete"),
    [
        ([], False),
        ([f"--until={at(11.5)}"], False),
        ([f"--since={at(21)}"], False),
        ([f"--until={at(10)}"], True),
        ([f"--since={at(22.5)}"], True),
    ],
)
def test_a_hole_counts_also_just_across_the_periods_edge(verdict, flags, is_complete):
    found = verdict(usual().stop(30).without(5), *flags)
    missing = "1 event is missing from host-a between 2026-12-20 10:11:00 and 2026-12-20 10:22:00."
    assert found.startswith("Complete") if is_complete else missing in found


def test_a_reload_that_is_lost_in_a_hole_leaves_the_rules_unknown(verdict):
    run = Run().reload(1, credentials="off").request(2, outcome="refused").stop(5)
    assert "does not show the mode of credentials" in verdict(
        run.without(3), f"--since={at(3)}"
    )


def test_a_line_or_a_file_that_is_given_twice_counts_once(rows, verdict):
    log = usual().lines
    assert rows(log * 2, keys=["count"]) == [(1,)] * 3
    assert verdict(log * 2) == verdict(log)


@pytest.mark.parametrize(
    "flag",
    [
        f"--since={at(-1)}",
        f"--until={at(-1)}",
        f"--since={at(31)}",
        f"--until={at(31)}",
    ],
)
def test_a_period_beyond_the_log_is_incomplete(verdict, flag):
    assert (
        "only has events between 2026-12-20 10:00:00 and 2026-12-20 10:30"
        in verdict(usual().stop(30).lines, flag)
    )


def test_a_rotated_file_explains_itself_from_its_first_number_on(verdict):
    later = usual().stop(30).without(1, 2, 3)
    assert verdict(later).startswith("Complete\n  Period:    2026-12-20 10:11:00")
    other = Run("b").stop(30).lines
    assert "3 events are missing from host-a before" in verdict(
        later + other, f"--since={at(0)}"
    )
    assert "missing from host-b before" in verdict(
        Run().stop(5).lines + Run("b", 6).stop(30).without(1, 2)
    )
    assert "does not show the mode" in verdict(usual().without(1, 2, 4, 5, 6, 7))


@pytest.mark.parametrize("hosts", [("ctl", "ctl"), (None, None), (None, "ctl")])
def test_a_crash_is_a_gap_at_once_and_the_time_around_it_is_complete(verdict, hosts):
    before, after = hosts
    log = Run(host=before).shows(5, ALICE).lines + Run("b", 6, after).stop(9).lines
    name = before or "192.0.2.1:5002"
    crash = f"Gap: {name} ended without a clean stop between 2026-12-20 10:05:00 and 2026-12-20 10:06:00."
    for flags in ([], [f"--until={at(5.5)}"], [f"--since={at(5.5)}"]):
        assert crash in verdict(log, *flags)
    for flag in (f"--until={at(5)}", f"--since={at(6)}", f"--since={at(6.02)}"):
        assert verdict(log, flag).startswith("Complete")


def test_replicas_are_named_once_however_often_they_restart(verdict):
    first = Run(host="ctl1").stop(5).lines + Run("b", 6, "ctl1").stop(9).lines
    assert "Replicas:  ctl1 (192.0.2.1:5002)\n" in verdict(first)
    both = verdict(first + Run("c", host="ctl2").shows(8, ALICE).lines)
    assert "Replicas:  ctl1 (192.0.2.1:5002), ctl2 (192.0.2.1:5002)\n" in both
    assert (
        "ctl2 may still be running, and is covered up to 2026-12-20 10:08:00." in both
    )


@pytest.mark.parametrize("missing", [(), (1, 2, 3)])
def test_the_period_that_a_report_prints_can_be_given_back(verdict, missing):
    log = Run().shows(1, ALICE).repeat(2.0021).shows(5.0087, BOB).without(*missing)
    log += Run("b", 2.0021).shows(7, BOB).lines
    since, until = re.search(r"Period: +(.*) to (.*)", verdict(log)).groups()
    assert verdict(log, f"--since={since}", f"--until={until}").startswith("Complete")


def test_rules_that_are_off_take_one_line_with_the_remedy(verdict):
    log = Run(**dict.fromkeys(FURTHER_RULES, "off")).stop(5).lines
    assert verdict(log).splitlines()[3:5] == [
        "  Rules:     trust_list",
        "  Not recorded: credentials, single_trust and takeover were off. To ask only about the rest, add --rule trust_list.",
    ]


def test_a_write_without_a_result_is_one_unknown_event(rows):
    run = Run().starts_write(1, owner=ALICE).starts_write(2, owner=BOB)
    log = run.request(3, **WRITE, owner=BOB, started_seq=4).stop(4).lines
    keys = ("owner", "outcome", "count")
    for lines in (log, log[::-1], log * 2):
        assert rows(lines, keys=keys) == [(BOB, "changed", 1), (ALICE, "unknown", 1)]
    assert rows(log, f"--since={at(1.5)}", f"--until={at(2.5)}") == [(BOB, "unknown")]


@pytest.mark.parametrize(
    ("fields", "rules"),
    [
        ({**WRITE, "path": "/v3/credentials/c"}, "credentials takeover"),
        (
            {**WRITE, "path": "/v3/credentials/c", "rule": "credentials"},
            "credentials takeover",
        ),
        ({**WRITE, "path": "/v3/users/u"}, "takeover"),
        ({**WRITE, "path": "/long/long..."}, "credentials takeover"),
        ({"outcome": "unknown", "path": "/v3/credentials/c"}, "credentials"),
        (
            {
                "outcome": "unknown",
                "path": "/v3/OS-TRUST/x/../trusts/t",
                "rule": "trust_list",
                "reason": "ambiguous_target",
            },
            "single_trust trust_list",
        ),
    ],
)
def test_an_event_counts_for_every_rule_that_guards_its_route(rows, fields, rules):
    log = Run().request(1, owner=ALICE, **fields).lines
    every_rule = sorted(["trust_list", *FURTHER_RULES])
    assert [rule for rule in every_rule if rows(log, "--rule", rule)] == rules.split()


def test_rollout_for_credentials_has_what_takeover_would_deny_on_its_route(rows):
    denial = {"decision": "would_deny", "reason": "foreign_account"}
    log = Run().request(1, **WRITE, **denial, path="/v3/credentials/c").lines
    assert rows(log, "--rule=credentials", kind="rollout", keys=["rule"]) == [
        ("takeover",)
    ]


@pytest.mark.parametrize(
    ("spelled", "user"), [(" jane.doe", "jane.doe"), ("Mary  Ann ", "mary ann")]
)
def test_ids_compare_as_ldap_compares_them(rows, spelled, user):
    log = Run().request(1, **WRITE, owner=spelled).lines
    assert rows(log, "--owner", user, keys=["outcome"]) == [("changed",)]


def test_another_programs_messages_are_ignored(verdict):
    others = [
        event("listening"),
        event("listening", listen=":80"),
        event("stopped", 25),
        event("request", 25, path="/", status=200, outcome="shown"),
    ]
    assert verdict(usual().lines + others) == verdict(usual().lines)


def test_a_run_without_a_successor_is_complete_only_up_to_its_last_line(verdict):
    killed = Run().shows(5, ALICE).lines
    soon, later = (killed + Run("b", 6).idle(until).lines for until in (16, 66))
    assert " to 2026-12-20 10:05:00 UTC" in verdict(soon)
    assert "only up to 2026-12-20 10:05" in verdict(soon, f"--until={at(10)}")
    assert verdict(soon, f"--since={at(10)}").startswith("Incomplete")
    assert "host-a has no events after 2026-12-20 10:05" in verdict(later)
    assert verdict(later, f"--until={at(4)}").startswith("Complete")
    assert "host-a" not in verdict(later, f"--since={at(26)}")


def test_a_silence_is_incomplete_and_a_restart_is_not(verdict):
    first = Run().stop(5).lines
    assert verdict(first + Run("b", 6).stop(9).lines).startswith("Complete")
    assert "No replica logged anything between 2026-12-20 10:05" in verdict(
        first + Run("b", 26).lines
    )
    assert "No replica logged anything between" in verdict(Run().shows(21, ALICE).lines)


def test_each_replicas_rules_are_followed_on_their_own(report, verdict):
    log = Run().stop(30).lines + Run("b", credentials="off").stop(30).lines
    assert "credentials was off" in verdict(log)
    found = verdict(log, "--rule=trust_list", "--rule=single_trust")
    assert found.startswith("Complete") and found.endswith("single_trust, trust_list\n")


def test_a_rule_that_was_turned_on_is_complete_from_then(verdict):
    log = Run(credentials="off").reload(5).stop(9).lines
    assert (
        "was off on at least one replica between 2026-12-20 10:00:00 and 2026-12-20 10:05:00"
        in verdict(log)
    )
    assert verdict(log, "--since=2026-12-20 10:05:00.000").startswith("Complete")


def test_rule_narrows_the_rows(rows, report):
    log = Run().shows(1, ALICE).request(2, **WRITE, owner=BOB).lines
    assert rows(log, "--rule", "Takeover") == [(BOB, "changed")]
    assert "single_trust" in report(log, "--rule=secrets", status=2).stderr


def test_rollout_needs_a_rule_in_audit_mode(verdict):
    none = {
        "trust_list": "enforce",
        "single_trust": "off",
        "credentials": "off",
        "takeover": "off",
    }
    assert "no rule in audit" in verdict(Run(**none).lines, kind="rollout")
    log = Run(**none | {"credentials": "audit"}).stop(5).lines
    assert verdict(log, kind="rollout").endswith("Rules:     credentials\n")
    assert "takeover in audit" in verdict(log, "--rule=takeover", kind="rollout")
    assert "credentials was off" in verdict(
        log + Run("b", **none).stop(5).lines, kind="rollout"
    )


def test_rollout_keeps_the_exemptions_or_says_that_it_does_not_know_them(report):
    run = Run(exempt=["old"]).shows(1, ALICE, **FORETOLD).idle(11)
    advice = report(run.without(1, 2), kind="rollout").stdout.split("\n\n")[1]
    assert tomllib.loads(advice)["policy"]["credentials"]["exempt_user_ids"] == [
        ADMIN,
        "old",
    ]
    assert (
        "not known from this log" in report(run.without(1, 2, 4), kind="rollout").stdout
    )


def test_lines_without_numbers_spoil_only_their_own_time(verdict):
    log = [
        event("listening", 19, listen="[::]:1", version="0.2.0"),
        shown(ALICE, day=19),
        *usual().lines,
    ]
    assert "no numbers" in verdict(log)
    assert verdict(log, f"--since={at(0)}").startswith("Complete")


@pytest.mark.parametrize(
    ("fields", "expected", "for_bob"),
    [
        ({"outcome": "own", "owner": ADMIN}, [], None),
        (
            {"outcome": "shown", "shown": [ADMIN], "actor": BOB},
            [(ADMIN, "shown")],
            None,
        ),
        ({"outcome": "shown"}, [(None, "unknown")], "unknown"),
        (
            {"outcome": "unknown", "filters": f"user_id={ADMIN}"},
            [(None, "unknown")],
            "unknown",
        ),
        (
            {"outcome": "nothing", "filters": f"user_id={BOB}"},
            [(BOB, "nothing")],
            "nothing",
        ),
        ({**WRITE, "owner": BOB.upper()}, [(BOB, "changed")], "changed"),
        ({**WRITE, "owner": f"{BOB} "}, [(BOB, "changed")], "changed"),
        ({**WRITE, "owner": "[hidden]"}, [("[hidden]", "changed")], "unknown"),
        ({**WRITE, "owner": "ḃ" * 32}, [("ḃ" * 32, "changed")], "unknown"),
        ({**WRITE, "owner": "ḃ", "outcome": "refused"}, [("ḃ", "refused")], None),
        (
            {**WRITE, "owner": ALICE, "trustor": BOB},
            [(ALICE, "changed"), (BOB, "changed")],
            "changed",
        ),
        (
            {**WRITE, "owner": ALICE, "status": 403, "decision": "deny"},
            [(ALICE, "changed")],
            None,
        ),
        ({**WRITE, "owner": ADMIN, "outcome": "unknown"}, [(ADMIN, "unknown")], None),
    ],
)
def test_a_row_is_what_the_line_says(rows, fields, expected, for_bob):
    log = Run().request(1, **fields).lines
    assert rows(log) == expected
    assert rows(log, "--owner", BOB.upper()) == ([(BOB, for_bob)] if for_bob else [])


def test_text_in_a_filter_is_not_the_user_of_that_name(rows, verdict):
    run = Run().request(1, outcome="nothing", filters="user_id=alice").shows(2, ALICE)
    log = run.request(3, outcome="own", caller=ALICE, caller_name="alice@Default").lines
    assert rows(log, "--owner=alice") == [(ALICE, "shown")]
    assert verdict(log, "--owner=alice").startswith("Complete")


def test_a_name_is_in_doubt_while_a_row_has_a_user_without_one(verdict):
    namesake = {"outcome": "own", "caller": CAROL, "caller_name": "alice@Lab"}
    log = Run().shows(1, ALICE, actor=BOB).request(2, **namesake).lines
    for flag in ("--owner=alice", "--caller=alice"):
        assert f"alice was taken for the id {CAROL}" in verdict(log, flag)
    assert verdict(log, f"--owner={CAROL}").startswith("Complete")
    assert "caller is not known" in verdict(
        Run().shows(1, ALICE, caller=None).lines, f"--caller={BOB}"
    )


def tar_gz(content):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        member = tarfile.TarInfo("log")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


LOG, OTHER = text(usual().stop(30).lines), text(Run("b").shows(9, ADMIN).stop(30).lines)
SPOILED = {
    "gzip after text": (LOG + gzip.compress(OTHER, mtime=0), "binary data"),
    "text after gzip": (gzip.compress(LOG, mtime=0) + OTHER, "cannot be read beyond"),
    "UTF-16 after UTF-8": (LOG + OTHER.decode().encode("utf-16"), "binary data"),
    "tar.gz": (tar_gz(LOG), "binary data"),
    "a cut archive": (gzip.compress(LOG, mtime=0)[:-4], "cannot be read beyond"),
    "a cut line": (LOG + OTHER[:30], "could not be read: line 9"),
    "an overlong line": (LOG + b"x" * 2**21, "bytes: line 9"),
    "a cut line in a string": (
        LOG + json.dumps({"line": OTHER[:30].decode()}).encode(),
        "could not be read",
    ),
    "a split line without its end": (
        LOG + b"T stderr P " + OTHER[:30],
        "could not be read",
    ),
    "an outcome of a later release": (
        LOG + OTHER.replace(b'"shown",', b'"copied",'),
        "could not be read",
    ),
    "the text format": (
        LOG + b"2026-12-20T10:00:00.000Z INFO request client=::1\n",
        "log_format",
    ),
}


@pytest.mark.parametrize("kind", SPOILED)
def test_what_cannot_be_read_is_named(verdict, kind):
    log, words = SPOILED[kind]
    assert words in verdict(log)


def test_damage_spoils_only_the_time_around_it(verdict):
    log = usual().stop(30).lines
    log.insert(3, log[2][:40])
    assert "could not be read: line 4" in verdict(log, f"--until={at(5)}")
    assert verdict(log, f"--since={at(12)}").startswith("Complete")


def test_the_line_after_any_number_of_nuls_is_read(verdict):
    assert verdict(bytes(3 * 2**20) + LOG) == verdict(LOG)


def test_the_manuals_jq_lines_turn_exports_into_logs(report):
    need("jq")
    lines = usual().stop(30).lines
    hits = [
        {"_index": "logs", "_source": {"@timestamp": at(0), **json.loads(line)}}
        for line in lines
    ]
    values = [[str(number), line] for number, line in enumerate(reversed(lines))]
    streams = [
        {"stream": {"unit": "trustgate"}, "values": part}
        for part in (values[:3], values[3:])
    ]
    exports = {
        "opensearch.json": {"hits": {"total": {"value": len(hits)}, "hits": hits}},
        "loki.json": {
            "status": "success",
            "data": {"resultType": "streams", "result": streams},
        },
    }
    manual = (ROOT / "docs/reports.md").read_text().splitlines()
    for name, export in exports.items():
        (command,) = (
            line for line in manual if line.startswith("jq ") and name in line
        )
        command = command.replace(name, "").replace("trustgate", '"$TRUSTGATE"')
        assert (
            run("sh", "-c", command, input=json.dumps(export, indent=2)).stdout
            == report(lines).stdout
        )


def test_a_rule_that_a_logged_policy_lacks_was_off(verdict):
    run = Run()
    del run.rules["takeover"]
    log = run.repeat(1).stop(5).without(1, 2)
    assert "takeover was off" in verdict(log)
    assert verdict(log, "--rule=credentials").startswith("Complete")
