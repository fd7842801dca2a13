"""`trustgate report`, on logs as operators keep them."""

import bz2
import contextlib
import csv
import gzip
import io
import json
import lzma
import os
import pty
import subprocess
import tomllib

import pytest
from support.checks import ROOT, trustgate
from support.logs import ADMIN, ALICE, BOB, CAROL, KEY, Run, event, request, shown

RELEASED = ROOT / "tests/formats/1"
WRITE = {"rule": "takeover", "method": "PATCH", "owner": ALICE}
TRUSTS = {"rule": "trust_list", "filters": f"trustor_user_id={ALICE}"}
OWN = {"decision": "allow", "reason": "own_filter", "filters": f"user_id={ADMIN}"}


@pytest.mark.parametrize(
    ("line", "expected", "for_bob"),
    [
        (shown(ALICE, BOB), [(ALICE, "shown"), (BOB, "shown")], "shown"),
        (shown(), [], None),
        (shown(ALICE, status="200", shown_count=1.0), [(ALICE, "shown")], None),
        (shown(filters=f"user_id={ALICE}"), [(ALICE, "nothing")], None),
        (
            shown(ALICE, shown_count=300),
            [(ALICE, "shown"), (None, "unknown")],
            "unknown",
        ),
        (shown(BOB, shown_count=300), [(BOB, "shown"), (None, "unknown")], "shown"),
        (shown(rule="single_trust", owner=ALICE), [], None),
        (shown(ALICE, caller=None, decision="would_deny"), [(ALICE, "shown")], None),
        (request(), [(None, "unknown")], "unknown"),
        (request(owner=ALICE), [(ALICE, "unknown")], None),
        (request(**TRUSTS), [(ALICE, "unknown")], "unknown"),
        (request(**TRUSTS, status=403), [(ALICE, "refused")], None),
        (request(**TRUSTS, status=403, decision="deny", caller=None), [], None),
        (
            request(owner=ALICE, status=503, error="log_full"),
            [(ALICE, "refused")],
            None,
        ),
        (request(owner=ALICE, status=499), [(ALICE, "nothing")], None),
        (request(status=404, decision="allow", reason="keystone_refused"), [], None),
        (request(**OWN), [], None),
        (request(decision="narrow", reason="unfiltered"), [], None),
        (request(**OWN, actor=BOB), [(ADMIN, "unknown")], None),
        (request(reason="owner", actor=BOB, owner=ADMIN), [(ADMIN, "shown")], None),
        (shown(actor=BOB), [(ADMIN, "unknown")], None),
        (request(**WRITE), [(ALICE, "changed")], None),
        (request(**WRITE, status=499), [(ALICE, "unknown")], None),
        (request(**WRITE, status=403, decision="deny"), [(ALICE, "refused")], None),
        (request(**WRITE | {"owner": ADMIN}), [], None),
        (request(**WRITE | {"owner": None}), [(None, "changed")], "unknown"),
    ],
)
def test_what_an_older_line_says_and_leaves_open(rows, line, expected, for_bob):
    assert rows([line]) == expected
    assert rows([line], "--owner", BOB) == ([(BOB, for_bob)] if for_bob else [])


def test_users_are_found_by_any_name_and_times_bound_the_rows(rows, report):
    log = [
        shown(ALICE, day=12, caller_name="root@Default"),
        shown(ALICE, day=10, caller_name="admin@Default"),
        shown(
            BOB,
            day=11,
            caller=ALICE,
            caller_name="alice@Users",
            actor=CAROL,
            outcome="shown",
        ),
    ]
    keys = ("caller_name", "owner_name", "count", "first", "last")
    times = ("2026-12-10T10:00:00.000Z", "2026-12-12T10:00:00.000Z")
    for flags in (
        ["--owner", "Alice"],
        ["--owner", "alice@Users"],
        ["--caller", "admin"],
    ):
        assert rows(log, *flags, keys=keys) == [
            ("root@Default", "alice@Users", 2, *times)
        ]
    assert rows(log, "--caller", CAROL) == [(BOB, "shown")]
    assert rows(log, "--since=2026-12-11", "--until=2026-12-11") == [(BOB, "shown")]
    assert rows(log, "--until=2026-12-10T09:59") == []
    assert "holds no user dave" in report(log, "--owner=dave", status=1).stderr
    assert "such as 7d" in report(log, "--since=01/02/2026", status=2).stderr


STAMP = "2026-12-20T10:00:00.123456789Z"
ENVELOPES = {
    "journalctl": lambda line: f"Dec 20 10:00:00 node trustgate[7]: {line}",
    "journalctl short-iso": lambda line: (
        f"2026-12-20T10:00:00+0000 node trustgate[7]: {line}"
    ),
    "journalctl json": lambda line: json.dumps({"_PID": "7", "MESSAGE": line}),
    "journalctl json, bytes": lambda line: json.dumps({"MESSAGE": list(line.encode())}),
    "Docker": lambda line: json.dumps(
        {"log": line + "\n", "stream": "stderr", "time": STAMP}
    ),
    "Docker, split": lambda line: "\n".join(
        json.dumps({"log": part, "stream": stream, "time": STAMP})
        for part, stream in [
            (line[:9], "stderr"),
            ("hello\n", "stdout"),
            (line[9:] + "\n", "stderr"),
        ]
    ),
    "Fluent Bit": lambda line: json.dumps({"log": line}),
    "Fluent Bit's file": lambda line: (
        f"kube.trustgate: [1797760800.1, {json.dumps({'log': line})}]"
    ),
    "Fluent Bit's cri parser, split": lambda line: "\n".join(
        json.dumps({"time": STAMP, "stream": "stderr", "logtag": tag, "message": part})
        for tag, part in [("P", line[:9]), ("F", line[9:])]
    ),
    "Podman's journald driver, split": lambda line: "\n".join(
        json.dumps({"CONTAINER_ID": name, "MESSAGE": part})
        for name, part in [("a", line[:9]), ("b", "hello"), ("a", line[9:])]
    ),
    "RFC 5424": lambda line: (
        f'<14>1 {STAMP} node trustgate 7 - [timeQuality tzKnown="1"] {line}'
    ),
    "logfmt": lambda line: f"ts={STAMP} line={json.dumps(line)} unit=trustgate",
    "a string deep in JSON": lambda line: json.dumps({"a": [{"b": f"x|y {line}"}]}),
    "an object in JSON": lambda line: (
        json.dumps({"_source": json.loads(line)}, sort_keys=True)
        if "{" in line
        else line
    ),
    "Kubernetes": lambda line: f"{STAMP} stderr F {line}",
    "Kubernetes, split": lambda line: (
        f"{STAMP} stderr P {line[:9]}\n{STAMP} stderr F {line[9:]}"
    ),
    "kubectl --prefix": lambda line: f"[pod/keystone-0/trustgate] {line}",
    "kubectl, both": lambda line: f"[pod/keystone-0/trustgate] {STAMP} {line}",
    "docker compose": lambda line: f"trustgate-1  | {line}",
    "spaced and sorted": lambda line: (
        json.dumps(json.loads(line), sort_keys=True) if "{" in line else line
    ),
}
SAVED = {
    "plain": str.encode,
    "gzip twice over": lambda text: (
        gzip.compress(text[:99].encode()) + gzip.compress(text[99:].encode())
    ),
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "PowerShell": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
}


@pytest.mark.parametrize("envelope", ENVELOPES)
def test_each_envelope_gives_the_same_rows(report, envelope):
    others = [
        "Started trustgate.service.",
        '{"time":1,"level":"info","message":"request"}',
        '{"time":"now","status":"ok","request_id":"r","message":"Another service"}',
    ]
    log = [shown(ALICE, caller_name="Jürgen@Default"), *others, request(**WRITE)]
    expected = report(log)
    assert "Jürgen" in expected.stdout and "could not" not in expected.stderr
    for save in SAVED.values():
        done = report(save("\n".join(map(ENVELOPES[envelope], log))))
        assert (done.stdout, done.stderr) == (expected.stdout, expected.stderr)


def test_files_in_any_order_and_standard_input_agree(tmp_path):
    logs = [shown(ALICE, day=day) + "\n" for day in (11, 12, 13)]
    for number, log in enumerate(logs):
        (tmp_path / str(number)).write_text(log)
    piped = trustgate("report", "access", input="".join(logs))
    mixed = trustgate("report", "access", "2", "-", "0", input=logs[1], cwd=tmp_path)
    assert (piped.stdout, piped.stderr) == (mixed.stdout, mixed.stderr)
    assert "2026-12-11 10:00:00 to 2026-12-13 10:00:00" in piped.stdout


def test_unreadable_lines_are_named(report, rows):
    forged = f"Dec 20 10:00:00 node keystone[9]: no such user: {shown(CAROL)}"
    log = [
        shown(BOB)[:150] + shown(ALICE),
        "x" * 3_000_000,
        forged,
        json.dumps({"MESSAGE": None}),
        shown(BOB)[:99],
    ]
    assert rows(log, status=3) == [(ALICE, "shown")]
    text = report(log, status=3).stdout
    notes = [line for line in text.splitlines() if "Unreadable" in line]
    assert "--all" in notes[0] and notes[1].endswith("could not be read: line 1, 3, 5.")
    assert notes[2].endswith("bytes: line 2.")
    cut = gzip.compress(
        "\n".join(
            shown(ALICE, request_id=os.urandom(9).hex()) for _ in range(9999)
        ).encode()
    )[:-999]
    assert (
        rows(cut, status=3) == [(ALICE, "shown")]
        and "cannot be read beyond" in report(cut, status=3).stdout
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "No line of the input"),
        (b"Dec 20 10:00:00 node sshd[1]: hello\n", "No line of the input"),
        (
            b"2026-12-20T10:00:00.000Z INFO request client=::1 method=GET\n",
            "log_format",
        ),
        (b"\x28\xb5\x2f\xfd....", "plain text or gzip"),
    ],
)
def test_a_file_that_is_no_log_gets_its_cause_and_no_report(report, content, cause):
    done = report(content, "--format=json", status=1)
    assert cause in done.stderr and done.stdout == ""


@pytest.mark.parametrize("compress", [bz2.compress, lzma.compress])
def test_a_file_in_another_format_is_an_error_even_beside_a_log(tmp_path, compress):
    (tmp_path / "log").write_text(shown(ALICE))
    (tmp_path / "log.1").write_bytes(compress(shown(BOB).encode()))
    done = trustgate("report", "access", tmp_path)
    assert (done.returncode, done.stdout) == (1, "")
    assert "log.1: no line" in done.stderr and "plain text or gzip" in done.stderr


def test_another_programs_log_is_a_note_and_an_empty_file_is_none(tmp_path):
    for name, text in [("log", shown(ALICE)), ("empty", ""), ("sshd", "hello\n")]:
        (tmp_path / name).write_text(text)
    answer = trustgate("report", "access", tmp_path).stdout
    assert f"No line in {tmp_path}/sshd is" in answer and "/empty" not in answer


def test_a_name_stays_text(report, rows):
    name = '=cmd|"x",\t\x1b[2J\u009b\u202e\n]\nmode = "off"@Default'
    log = [
        shown(
            ALICE, caller_name=name, decision="would_deny", reason="foreign_credential"
        )
    ]
    assert rows(log, keys=["caller_name"]) == [(name,)]
    for kind in ("access", "events", "rollout"):
        table, as_json, as_csv = (
            report(log, f"--format={f}", kind=kind).stdout
            for f in ("table", "json", "csv")
        )
        assert (table + as_json + as_csv).replace("\n", "").isprintable()
        heading, row = table.splitlines()[:2]
        assert heading.index("RULE") == row.index("credentials")
        (row,) = csv.DictReader(io.StringIO(as_csv))
        assert row["caller_name"].startswith("'=cmd")
    assert tomllib.loads(table.split("\n\n")[1]) == {
        "policy": {"credentials": {"exempt_user_ids": [ADMIN]}}
    }


def test_rollout_suggests_the_narrowest_and_keeps_what_is_in_force(report, rows):
    deny = {"decision": "would_deny", "reason": "foreign_credential", "path": KEY}
    narrow = {"decision": "would_narrow", "reason": "unfiltered"}
    log = [
        event("rules in force", rules={"credentials": {"exempt_user_ids": ["old"]}}),
        *[request(**deny, caller=BOB)] * 3,
        *[request(**deny)] * 2,
        shown(ALICE, **narrow),
        shown(**narrow, caller=CAROL),
        request(**deny, caller=CAROL, status=403),
        request(decision="would_deny", reason="cannot_self_validate", caller=None),
    ]
    found = rows(log, kind="rollout", keys=("caller", "decision", "remedy"))
    assert [
        (caller, decision, remedy.split()[-1]) for caller, decision, remedy in found
    ] == [
        (ADMIN, "would_narrow", "exempt_user_ids"),
        (BOB, "would_deny", "ec2_key_readers"),
        (ADMIN, "would_deny", "exempt_user_ids"),
        (None, "would_deny", "[keystone.auth]"),
    ]
    suggested = tomllib.loads(report(log, kind="rollout").stdout.split("\n\n")[1])
    assert suggested["policy"] == {
        "credentials": {"ec2_key_readers": [BOB], "exempt_user_ids": [ADMIN, "old"]}
    }
    harmless = Run().shows(1, ALICE).lines
    assert report(harmless, kind="rollout").stdout.startswith("Nothing that worked")


@pytest.mark.parametrize(("release", "more"), [("1115cf3", 0), ("5920aac", 1)])
def test_the_log_of_each_release_is_read(rows, report, release, more):
    log = (RELEASED / f"{release}.log").read_bytes()
    found = rows(log, keys=("rule", "outcome", "count"))
    assert [row[1:] for row in found if row[0] == "trust_list"] == [
        *[("unknown", 1)] * 2,
        ("refused", 2),
        *[("refused", 1)] * 2,
    ]
    assert len(found) == 5 + 5 * more
    assert len(rows(log, kind="rollout", keys=["rule"])) == 2 + 3 * more
    assert "Unreadable" not in report(log).stdout


def test_the_log_of_66ca86c_is_read(rows, verdict):
    log = (RELEASED / "66ca86c.log").read_bytes()
    assert rows(log, keys=("caller_name", "rule", "outcome", "count")) == [
        ("admin@Default", "takeover", "changed", 1),
        ("swift@Default", "credentials", "shown", 2),
        ("admin@Default", "credentials", "shown", 1),
        *[("admin@Default", "single_trust", "shown", 1)] * 2,
        *[("admin@Default", "trust_list", "shown", 1)] * 2,
        ("alice@Default", "trust_list", "unknown", 2),
        ("admin@Default", "takeover", "refused", 1),
        ("admin@Default", "single_trust", "refused", 1),
        ("admin@Default", "trust_list", "refused", 1),
    ]
    assert len(rows(log, kind="rollout", keys=["rule"])) == 5
    assert "no numbers" in verdict(log)


def test_the_log_of_0_3_0_is_read(rows, verdict):
    log = (RELEASED / "0.3.0.log").read_bytes()
    assert rows(log, keys=("caller_name", "rule", "outcome", "count")) == [
        ("admin@Default", "takeover", "changed", 1),
        ("swift@Default", "credentials", "shown", 2),
        ("admin@Default", "credentials", "shown", 1),
        *[("admin@Default", "single_trust", "shown", 1)] * 2,
        ("alice@Default", "trust_list", "shown", 2),
        *[("admin@Default", "trust_list", "shown", 1)] * 2,
        ("admin@Default", "takeover", "refused", 1),
        ("admin@Default", "single_trust", "refused", 1),
        ("admin@Default", "trust_list", "refused", 1),
    ]
    assert len(rows(log, kind="rollout", keys=["rule"])) == 5
    assert verdict(log).startswith("Complete")


def test_the_log_of_ac62c93_is_read(rows, verdict):
    log = (RELEASED / "ac62c93.log").read_bytes()
    assert rows(log, keys=("caller_name", "rule", "outcome", "count")) == [
        ("admin@Default", "takeover", "changed", 1),
        ("swift@Default", "credentials", "shown", 2),
        ("admin@Default", "credentials", "shown", 1),
        *[("admin@Default", "single_trust", "shown", 1)] * 2,
        ("alice@Default", "trust_list", "shown", 2),
        *[("admin@Default", "trust_list", "shown", 1)] * 2,
        *[
            ("admin@Default", rule, "refused", 1)
            for rule in ("takeover", "credentials", "single_trust", "trust_list")
        ],
    ]
    assert len(rows(log, kind="rollout", keys=["rule"])) == 5
    assert verdict(log).startswith("Complete")


def test_the_audit_file_of_0_4_0_is_read(rows, verdict):
    log = (RELEASED / "0.4.0.log").read_bytes()
    assert rows(log, keys=("caller_name", "rule", "outcome", "count")) == [
        ("admin@Default", "takeover", "changed", 1),
        ("admin@Default", "credentials", "changed", 2),
        ("swift@Default", "credentials", "shown", 2),
        ("admin@Default", "credentials", "shown", 1),
        *[("admin@Default", "single_trust", "shown", 1)] * 2,
        ("alice@Default", "trust_list", "shown", 2),
        *[("admin@Default", "trust_list", "shown", 1)] * 2,
        *[
            ("admin@Default", rule, "refused", 1)
            for rule in ("takeover", "credentials", "single_trust", "trust_list")
        ],
    ]
    assert len(rows(log, kind="rollout", keys=["rule"])) == 5
    assert verdict(log).startswith("Complete")


def test_the_audit_file_of_0_5_0_is_read(rows, verdict):
    log = (RELEASED / "0.5.0.log.gz").read_bytes()
    assert rows(log, keys=("caller_name", "rule", "outcome", "count")) == [
        ("ops@Default", "takeover", "changed", 1),
        ("ops@Default", "changes", "changed", 2),
        ("ops@Default", "changes", "changed", 1),
        ("ops@Default", "credentials", "shown", 1),
        ("admin@Default", "credentials", "shown", 1),
        *[("admin@Default", "single_trust", "shown", 1)] * 2,
        *[("admin@Default", "trust_list", "shown", 1)] * 2,
        ("carol@Default", "trust_list", "refused", 1000),
        ("ops@Default", "takeover", "own", 2),
        ("ops@Default", "changes", "own", 1),
    ]
    logins = rows(log, "--rule=logins", kind="events", keys=["item_type"])
    keys = [item_type for (item_type,) in logins if item_type]
    assert (len(logins), keys) == (7, ["trust", "application_credential", "ec2"])
    assert len(rows(log, kind="rollout", keys=["rule"])) == 4
    block = verdict(log)
    assert block.startswith("Complete") and "5 more failed attempt(s) by carol" in block


def test_the_log_of_0_6_0_is_read(report, rows, verdict):
    log = (RELEASED / "0.6.0.log.gz").read_bytes()
    assert len(rows(log)) == 18 and len(rows(log, kind="rollout", keys=["rule"])) == 3
    text = report(log, "--sensitive", "--format=text", kind="events").stdout
    assert [line.split("  ")[-1] for line in text.splitlines()[:11]] == [
        "read 1 credential of dave@Default",
        "granted admin on the project a5ce8e9b… to backup@Default",
        "added a TOTP seed for bob@Default",
        "read 1 credential of alice@Default (Ticket 4711)",
        "added an EC2 key for alice@Default and carol@Default",
        "granted admin on the domain default to admin@Default",
        "changed the options of carol@Default (enabled)",
        "changed the endpoint bd4f3627… to https://198.51.100.23/v3",
        "created the identity provider corp",
        "created the mapping corp",
        "created the protocol mapped",
    ]
    logins = report(log, "--rule=logins", "--format=text", kind="events").stdout
    assert "logged in through corp" in logins
    block = verdict(log)
    assert block.startswith("Complete") and "5 more failed attempt(s) by carol" in block


def test_the_log_of_0_7_0_is_read(report, rows, verdict):
    # It is standard error at the level debug.
    log = (RELEASED / "0.7.0.log.gz").read_bytes()
    assert len(rows(log)) == 9 and verdict(log).startswith("Complete")
    text = report(log, "--caller=ops", "--format=text", kind="events").stdout
    assert "ops@Default  enabled the domain 0c936217…" in text


def test_rollout_exempts_nobody_who_was_shown_nothing(report, rows):
    denial = {"decision": "would_deny", "reason": "foreign_credential"}
    log = [
        shown(**denial, caller=user, filters=f"user_id={ALICE}")
        for user in (BOB, CAROL)
    ]
    assert rows(log, kind="rollout", keys=["caller"]) == [(BOB,), (CAROL,)]
    assert "exempt" not in report(log, kind="rollout").stdout


def test_csv_has_the_keys_and_values_of_json(report):
    log = Run().shows(1, ALICE, decision="would_deny", actor=BOB).lines
    for kind in ("access", "events", "rollout"):
        (row,) = json.loads(report(log, "--format=json", kind=kind).stdout)
        (cells,) = csv.DictReader(
            io.StringIO(report(log, "--format=csv", kind=kind).stdout)
        )
        assert list(cells.items()) == [
            (key, str(value or "")) for key, value in row.items()
        ]


def test_a_closed_pipe_ends_it_quietly(tmp_path):
    (tmp_path / "log").write_text(shown(ALICE))
    reader, writer = os.pipe()
    os.close(reader)
    command = [os.environ["TRUSTGATE"], "report", "access", tmp_path / "log"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=True)
    os.close(writer)
    assert done.stderr == b""


def test_a_terminal_sees_progress():
    screen, terminal = pty.openpty()
    command = [os.environ["TRUSTGATE"], "report", "access"]
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=terminal,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    ) as process:
        os.close(terminal)
        process.stdin.write((shown(ALICE) + "\n").encode() * 600)
    seen = b""
    with open(screen, "rb", buffering=0) as lines, contextlib.suppress(OSError):
        while part := lines.read(9999):
            seen += part
    assert b"Reading file 1 of 1: " in seen and b"\x1b[2KCALLER" in seen
