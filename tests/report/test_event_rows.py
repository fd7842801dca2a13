"""`trustgate report events`, and the ways to name a log's files."""

import csv
import gzip
import io
import json
import socket
from collections import Counter

import pytest
from lab.gateway import toml
from support.checks import trustgate
from support.logs import ALICE, BOB, CAROL, Run, at

SHARED_KEYS = ("caller", "actor", "owner", "rule", "outcome")


def test_who_read_which_secret_when_and_from_where(start, keystone, cloud, tmp_path):
    rule = {"mode": "enforce", "exempt_user_ids": [cloud.admin.id]}
    gateway = start(keystone, credentials=rule, audit_log={"file": "audit.log"})
    owner = cloud.user()
    seed = cloud.totp_seed(owner)
    path = f"/v3/credentials/{seed['id']}"
    reply = gateway.get(path, cloud.admin.token, source="127.0.0.9")
    command = ["report", "events", "--config", gateway.config, "--owner", owner.id]

    (row,) = json.loads(trustgate(*command, "--format=json").stdout)
    assert row == {
        "time": gateway.logged(path=path)["time"],
        "host": socket.gethostname(),
        "client": "127.0.0.9",
        "caller": cloud.admin.id,
        "caller_name": "admin@Default",
        "actor": None,
        "actor_name": None,
        "owner": owner.id,
        "owner_name": None,
        "rule": "credentials",
        "outcome": "shown",
        "method": "GET",
        "path": path,
        "item_id": seed["id"],
        "item_type": "totp",
        "request_id": reply.header("x-openstack-request-id"),
        "change": None,
        "methods": None,
        "audit_id": gateway.logged(path=path)["audit_id"],
        "action": None,
        "targets": None,
        "sensitive": "secret_shown",
        "scope": None,
        "reason": "exempt_user",
        "comment": None,
    }
    cells = trustgate(*command).stdout.splitlines()[1].split()[2:]
    assert cells == [
        row["host"],
        "127.0.0.9",
        "admin@Default",
        owner.id,
        "credentials",
        "shown",
        "GET",
        "totp",
        seed["id"],
        row["request_id"],
    ]


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--owner", BOB],
        ["--owner=carol"],
        ["--caller", BOB],
        ["--rule=takeover"],
        [f"--since={at(2)}"],
    ],
)
def test_access_is_the_summary_of_events(rows, verdict, flags):
    first = (
        Run()
        .shows(1, ALICE, BOB)
        .request(3, outcome="unknown")
        .shows(5, ALICE, actor=BOB)
    )
    second = Run("b").shows(2, BOB).starts_write(4, owner=CAROL)
    second.request(6, outcome="own", caller=CAROL, caller_name="carol@Default")
    log = second.stop(7).lines + first.stop(7).lines

    events = rows(log, *flags, kind="events", keys=("time", *SHARED_KEYS))
    summary = rows(log, *flags, keys=(*SHARED_KEYS, "count"))
    assert events and [row[0] for row in events] == sorted(row[0] for row in events)
    assert Counter(row[1:] for row in events) == {row[:-1]: row[-1] for row in summary}
    assert verdict(log, *flags, kind="events") == verdict(log, *flags)


def test_a_clients_text_stays_text(report):
    text = "=cmd|\x1b[2J\t\u202e\n"
    fields = dict.fromkeys(
        ["path", "item_id", "item_type", "method", "request_id"], text
    )
    log = Run(host=text).shows(1, ALICE, **fields).lines
    table, as_csv = (
        report(log, f"--format={form}", kind="events").stdout
        for form in ("table", "csv")
    )
    assert (table + as_csv).replace("\n", "").isprintable()
    (row,) = csv.DictReader(io.StringIO(as_csv))
    assert all(row[key].startswith("'=cmd") for key in [*fields, "host"])


def test_more_events_than_the_spool_keeps_in_memory(rows):
    run = Run()
    for number in range(12_000):
        run.shows(number / 1000, BOB if number % 4000 else ALICE)
    assert rows(run.lines, "--owner", ALICE, kind="events", keys=["time"]) == [
        (at(0),),
        (at(4),),
        (at(8),),
    ]


def test_a_directory_or_the_config_names_the_files(tmp_path):
    lines = [f"{line}\n" for line in Run().shows(1, ALICE).shows(2, BOB).stop(3).lines]
    folder, config = tmp_path / "log", tmp_path / "trustgate.toml"
    (folder / "other").mkdir(parents=True)
    (folder / "audit.log-20261219.gz").write_bytes(
        gzip.compress("".join(lines[:3]).encode())
    )
    (folder / "audit.log.1").write_text(lines[3])
    (folder / "audit.log").write_text(lines[4])
    (folder / "other/audit.log").write_text(
        "\n".join(Run("b").shows(1, CAROL).stop(3).lines)
    )
    # A report must not need the service account's secret.
    config.write_text(
        toml(
            {
                "audit_log": {"file": "log/audit.log"},
                "auth": {"password_file": "absent"},
            }
        )
    )

    def owners(*arguments, **options):
        done = trustgate(
            "report", "events", "--strict", "--format=json", *arguments, **options
        )
        assert done.returncode == 0, done.stderr
        return sorted(row["owner"] for row in json.loads(done.stdout))

    assert owners(folder) == [ALICE, BOB, CAROL]
    assert owners("--config", config) == [ALICE, BOB]
    assert owners("--config", config, folder / "other") == [CAROL]
    config.write_text("")
    assert owners("--config", config, input="".join(lines)) == [ALICE, BOB]
    (tmp_path / "empty").mkdir()
    assert "has no files" in trustgate("report", "events", tmp_path / "empty").stderr


@pytest.mark.parametrize("flag", ["--keystone=http://k", "--listen=127.0.0.1:1"])
def test_the_servers_flags_are_an_error(flag):
    for arguments in (["report", "access", flag], [flag, "report", "access"]):
        assert trustgate(*arguments, input="").returncode == 2
