"""Reports on what a real gateway wrote, after logrotate, rsyslog, a kill, or random harm."""

import json
import platform
import random
import re
import resource
import socket
import subprocess
import time
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest
from lab.gateway import FURTHER_RULES, Gateway
from lab.process import Process, debian_path, need, unpacked_libraries, wait_until
from lab.wire import head
from support.checks import run, stop, trustgate
from support.scripted import MINE

RULES = {rule: {"mode": "audit"} for rule in ("policy", *FURTHER_RULES)}
COMPLETE = re.compile(r"Complete\n +Period: +(.*) to (.*) UTC\n +Replicas: +(.*)")


@pytest.fixture
def upstream(upstream):
    """The last segment of an item's path is its owner."""
    upstream.on["other"] = lambda call: call.reply(
        200, {"credential": {"user_id": call.target.split("/")[-1]}}
    )
    return upstream


def read_secret(gateway, owner):
    assert gateway.get(f"/v3/credentials/{owner}", "t").status == 200


def answer(*arguments):
    """How often each owner's secret was shown, and the report's verdict."""
    done = trustgate("report", "access", "--format=json", *arguments)
    rows = json.loads(done.stdout or "[]")
    shown = {row["owner"]: row["count"] for row in rows if row["outcome"] == "shown"}
    verdict = re.search(r"(?ms)^(Complete|Incomplete)$.*", done.stderr)
    return shown, verdict[0] if verdict else done.stderr


def rotate(log, how):
    need("logrotate")
    config = log.with_name("logrotate.conf")
    config.write_text(f"{log} {{\n  rotate 5\n  {how}\n}}\n")
    done = run("logrotate", "--force", f"--state={log}.state", config)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("how", "mode"),
    [("create", "ab"), ("copytruncate\n  compress", "ab"), ("copytruncate", "wb")],
    ids=["create", "copytruncate", "copytruncate without append"],
)
def test_logrotates_files_together_are_complete(upstream, tmp_path, how, mode):
    gateway, log = Gateway(tmp_path, [upstream.url], RULES), tmp_path / "rotated.log"
    with open(log, mode) as file, gateway.start(output=file.fileno()):
        for owner in ("a", "b", "c"):
            read_secret(gateway, owner)
            line = f'"shown":["{owner}"]'.encode()
            wait_until(
                lambda line=line: any(
                    line in f.read_bytes() for f in tmp_path.glob("rotated.log*")
                ),
                "the line",
            )
            rotate(log, how)
        stop(gateway)
    files = [file for file in tmp_path.glob("rotated.log*") if file.suffix != ".state"]
    shown, verdict = answer(*files)
    assert (
        len(files) == 4
        and shown == {"a": 1, "b": 1, "c": 1}
        and COMPLETE.match(verdict)
    )
    if "copytruncate" in how:
        shown, verdict = answer(*(file for file in files if ".log.2" not in file.name))
        assert "b" not in shown and "1 event is missing" in verdict


RSYSLOG = """\
module(load="imuxsock" SysSock.Use="off")
input(type="imuxsock" Socket="{folder}/socket" RateLimit.Interval="2" RateLimit.Burst="{burst}")
action(type="omfile" file="{folder}/syslog" template="RSYSLOG_{form}Format")
"""


@pytest.mark.parametrize(
    ("burst", "form"), [(5, "File"), (1000, "File"), (1000, "SyslogProtocol23")]
)
def test_what_rsyslogs_rate_limit_drops_is_missed(
    upstream, tmp_path, cleanup, burst, form
):
    need("rsyslog")
    config, syslog = tmp_path / "rsyslog.conf", tmp_path / "syslog"
    config.write_text(RSYSLOG.format(burst=burst, form=form, folder=tmp_path))
    modules = debian_path(f"usr/lib/{platform.machine()}-linux-gnu/rsyslog")
    command = ["rsyslogd", "-n", "-iNONE", "-M", modules, "-f", config]
    rsyslog = cleanup.enter_context(
        Process(command, tmp_path / "rsyslog.log", unpacked_libraries())
    )
    rsyslog.wait_for((tmp_path / "socket").exists, "rsyslog")

    gateway = Gateway(tmp_path, [upstream.url], RULES)
    with gateway.start():
        for owner in "abcdefghijkl":
            read_secret(gateway, owner)
        stop(gateway)
    *lines, last = gateway.log.read_text().splitlines(keepends=True)
    logger = ["logger", "--socket=socket", "--tag=trustgate", "--size=8192"]
    # The limit is for each process, so the last line gets through.
    for part in ("".join(lines), last):
        subprocess.run(logger, input=part, text=True, cwd=tmp_path, check=True)
    wait_until(
        lambda: syslog.exists() and '"stopped"' in syslog.read_text(), "the last line"
    )

    shown, verdict = answer(syslog)
    if burst == 1000:
        assert len(shown) == 12 and COMPLETE.match(verdict)
    else:
        assert len(shown) < 12 and f"{12 - len(shown)} events are missing" in verdict


def test_a_kill_during_a_write_is_a_crash_and_an_unknown_event(upstream, tmp_path):
    gateway = Gateway(tmp_path, [upstream.url], RULES)
    with gateway.start(), gateway.connect() as client:
        upstream.on["other"] = lambda call: call.hang()
        body = b'{"user": {"password": "p"}}'
        fields = [("Host", "k"), ("X-Auth-Token", "t"), ("Content-Length", len(body))]
        client.sendall(head("PATCH", "/v3/users/alice", fields) + body)
        wait_until(lambda: upstream.seen("other"), "the write")
    with gateway.start():
        stop(gateway)

    done = trustgate("report", "events", "--format=json", "--strict", gateway.log)
    (row,) = json.loads(done.stdout)
    assert (row["owner"], row["outcome"], row["method"]) == (
        "alice",
        "unknown",
        "PATCH",
    )
    assert done.returncode == 3
    assert f"Gap: {socket.gethostname()} ended without a clean stop" in done.stderr
    restart = gateway.lines(message="listening")[1]["time"]
    assert COMPLETE.match(answer(gateway.log, f"--since={restart}")[1])


def test_a_disk_that_is_full_for_a_while_loses_no_event(upstream, tmp_path):
    # A limit on the file's size makes writes fail as a full disk does, and can be lifted.
    gateway = Gateway(tmp_path, [upstream.url], RULES)
    with gateway.start(["sh", "-c", 'trap "" XFSZ; exec "$@"', "sh"]):
        gateway.logged(message="rules in force")
        pid, unlimited = gateway.process.child.pid, resource.RLIM_INFINITY
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, unlimited))
        wait_until(
            lambda: (
                gateway.get(MINE, "t") and gateway.metric("log_lines_dropped_total")
            ),
            "a loss",
        )
        read_secret(gateway, "a")
        monday = datetime.now(UTC).isoformat()
        time.sleep(0.1)
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
        gateway.logged(message="log lines dropped")
        stop(gateway)
    shown, verdict = answer(gateway.log, f"--until={monday}")
    assert shown == {"a": 1} and COMPLETE.match(verdict)


@pytest.fixture
def true_log(upstream, tmp_path):
    """Two replicas, of which the first is restarted and the second is still running."""
    rng = random.Random(1)
    first, second = (Gateway(tmp_path, [upstream.url], RULES) for _ in range(2))
    with second.start():
        for _ in range(2):
            with first.start():
                for _ in range(30):
                    gateway = rng.choice([first, second])
                    read_secret(gateway, rng.choice(["me", "a", "b", "c"]))
                    if rng.random() < 0.3:
                        gateway.reload()
                stop(first)
        second.reload()
        wait_until(lambda: second.lines()[-1]["message"] == "reloaded", "its log")
    lines = first.log.read_text().splitlines() + second.log.read_text().splitlines()
    return sorted(lines, key=lambda line: json.loads(line)["time"])


def harmed(rng, lines):
    lines = list(lines)
    for _ in range(rng.randint(1, 3)):
        place, length = rng.randrange(len(lines)), rng.choice([1, 1, 3, 15])
        match rng.choice(
            ["remove", "remove", "behead", "curtail", "repeat", "cut", "shuffle"]
        ):
            case "remove":
                del lines[place : place + length]
            case "behead":
                del lines[:length]
            case "curtail":
                del lines[-length:]
            case "repeat":
                lines += lines[place : place + length]
            case "cut":
                lines[place] = lines[place][: rng.randrange(len(lines[place]))]
            case "shuffle":
                rng.shuffle(lines)
    return lines


def test_for_the_span_that_it_claims_a_report_is_true(true_log, tmp_path):
    rng, entries = random.Random(2), [json.loads(line) for line in true_log]

    def as_files(lines):
        cuts = sorted(rng.sample(range(1, len(lines)), rng.randint(0, 3)))
        files = []
        for start, end in zip([0, *cuts], [*cuts, None], strict=True):
            files.append(tmp_path / f"part-{len(files)}")
            files[-1].write_text("".join(f"{line}\n" for line in lines[start:end]))
        return rng.sample(files, len(files))

    def truly_shown(is_within):
        within = (
            entry
            for entry in entries
            if is_within(datetime.fromisoformat(entry["time"]))
        )
        return Counter(owner for entry in within for owner in entry.get("shown", []))

    numbered = [line for line in true_log if '"seq"' in line]
    for lines in (true_log, rng.sample(true_log, len(true_log)), numbered):
        shown, verdict = answer(*as_files(lines))
        assert shown == truly_shown(lambda _: True)
        assert len(COMPLETE.match(verdict)[3].split(", ")) == 2

    verdicts = Counter()
    for _ in range(300):
        files = as_files(harmed(rng, true_log))
        claim = COMPLETE.match(answer(*files)[1])
        verdicts[bool(claim)] += 1
        if claim:
            # Another line may share the millisecond of either end.
            start, end = (
                datetime.fromisoformat(f"{time}Z") for time in claim.group(1, 2)
            )
            start, end = (
                start + timedelta(milliseconds=1),
                end - timedelta(milliseconds=1),
            )
            shown, _ = answer(
                *files, f"--since={start.isoformat()}", f"--until={end.isoformat()}"
            )
            assert shown == truly_shown(
                lambda time, start=start, end=end: start <= time <= end
            )
    assert min(verdicts[True], verdicts[False]) > 30, verdicts
