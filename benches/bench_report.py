"""`trustgate report` beside jq, and how its time and memory grow with the log."""

import argparse
import contextlib
import itertools
import json
import os
import random
import subprocess
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import median
from typing import NamedTuple

import rig
from lab.gateway import FURTHER_RULES, RECORD_ONLY
from lab.process import say

BLOCK = 100_000
SELECT = ["jq", "-c", "select(.rule)"]
# The first of the log's users.
OWNER = f"{random.Random(1).getrandbits(128):032x}"
REPORTS = {
    "access": ["access"],
    "rollout": ["rollout"],
    "events --owner": ["events", "--owner", OWNER],
    "events --item": ["events", "--item", "0" * 64],
    "events --sensitive": ["events", "--sensitive", "--format=text"],
    "trace": ["trace", "--caller", OWNER, "--since=2026-12-20"],
}
START = datetime(2026, 12, 20, tzinfo=UTC)
RULES = {
    rule: {"mode": "audit"} for rule in ("trust_list", *FURTHER_RULES, *RECORD_ONLY)
}


class Run(NamedTuple):
    seconds: float
    peak_mb: float


def request(rng: random.Random, users: list[str]) -> dict[str, object]:
    """Seven in ten are recorded logins, and one in a hundred shows another's secrets."""
    fields: dict[str, object] = {
        "level": "INFO",
        "message": "request",
        "client": "192.0.2.17",
        "method": "POST",
        "path": "/v3/auth/tokens",
        "status": 201,
        "duration_ms": 183.271,
        "request_id": f"req-{rng.getrandbits(144):036x}",
        "backend": "192.0.2.1:5000",
    }
    kind, user = rng.random(), rng.choice(users)
    guarded = {
        "method": "GET",
        "status": 200,
        "path": "/v3/credentials",
        "rule": "credentials",
    }
    guarded |= {
        "caller": user,
        "caller_name": f"{user[:8]}@Default",
        "audit_id": "A" * 22,
    }
    if kind < 0.01:
        fields |= guarded | {
            "caller": rng.choice(users[:3]),
            "decision": "would_narrow",
        }
        fields |= {
            "caller_name": "admin@Default",
            "reason": "unfiltered",
            "shown": rng.sample(users, 5),
            "shown_count": 5,
            "items": [f"{rng.getrandbits(128):032x}" for _ in range(5)],
            "item_count": 5,
            "outcome": "shown",
            "sensitive": "secret_shown",
        }
    elif kind < 0.3:
        fields |= guarded | {
            "filters": f"user_id={user}",
            "decision": "allow",
            "reason": "own_filter",
            "outcome": "own",
        }
    else:
        fields |= {key: guarded[key] for key in ("caller", "caller_name", "audit_id")}
        fields |= {"rule": "logins", "decision": "allow", "reason": "recorded"}
        fields |= {"outcome": "login", "methods": ["password"]}
        fields |= {"scope": f"project:{user}", "audit_chain_id": "A" * 22}
    return fields


def lines(count: int) -> Iterator[str]:
    """The log of one run, at a hundred requests a second."""
    rng = random.Random(1)
    users = [f"{rng.getrandbits(128):032x}" for _ in range(1000)]
    block = [
        json.dumps(request(rng, users), separators=(",", ":"))[1:-1]
        for _ in range(BLOCK)
    ]
    rules = f'"message":"rules in force","rules":{json.dumps(RULES)},"since":"{START.isoformat()}"'
    rules += ',"version":"0.6.0"'
    seq, bodies = itertools.count(1), itertools.cycle(block)
    for second in range(count // 100):
        stamp = f'"time":"{START + timedelta(seconds=second):%FT%T}.000Z"'
        if second % 600 == 0:
            yield f'{{{stamp},{rules},"run":"r","seq":{next(seq)}}}\n'
        for body in itertools.islice(bodies, 100):
            number = f',"run":"r","seq":{next(seq)}' if '"own"' not in body else ""
            yield f"{{{stamp},{body}{number}}}\n"


def event(second: int, run: str, seq: int, message: str, **fields: object) -> str:
    stamp = f"{START + timedelta(seconds=second):%FT%T}.000Z"
    line = {"time": stamp, "message": message, **fields, "run": run, "seq": seq}
    return json.dumps(line, separators=(",", ":")) + "\n"


def runs(count: int) -> Iterator[str]:
    """Pods that each live for five minutes."""
    for number in range(count):
        start, run = 300 * number, f"{number:016x}"
        replica = {"host": f"pod-{number}", "listen": "0.0.0.0:5001"}
        yield event(start, run, 1, "listening", **replica)
        yield event(start, run, 2, "rules in force", rules=RULES, **replica)
        yield event(start + 310, run, 3, "stopped")


def writes(count: int) -> Iterator[str]:
    """A hundred a second, each of which has two events and makes one row."""
    rng = random.Random(1)
    users = [f"{rng.getrandbits(128):032x}" for _ in range(1000)]
    yield event(0, "r", 1, "listening")
    yield event(0, "r", 2, "rules in force", rules=RULES)
    for number in range(count):
        second, seq, owner = 1 + number // 100, 3 + 2 * number, rng.choice(users)
        write = {
            "client": "192.0.2.17",
            "method": "PATCH",
            "path": f"/v3/users/{owner}",
        }
        write |= {"rule": "changes", "caller": OWNER, "owner": owner, "item_id": owner}
        yield event(second, "r", seq, "write started", **write)
        result = {"status": 200, "request_id": f"req-{number:036}", "started_seq": seq}
        yield event(
            second, "r", seq + 1, "request", outcome="changed", **write, **result
        )


@contextlib.contextmanager
def log_of(content: Iterator[str]) -> Iterator[str]:
    with tempfile.NamedTemporaryFile("w", prefix="trustgate-bench-") as log:
        log.writelines(content)
        log.flush()
        os.fsync(log.fileno())
        yield log.name


def report(*arguments: str) -> list[str]:
    return [os.environ["TRUSTGATE"], "report", *arguments, "--strict"]


def timed(command: list[str]) -> Run:
    started, peak = time.perf_counter(), 0.0
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdout=quiet, stderr=quiet) as process:
        while process.poll() is None:
            status = (
                Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2]
            )
            peak = max(peak, int((status.split() or ["0"])[0]) / 1024)
            time.sleep(0.002)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return Run(time.perf_counter() - started, peak)


def compare(log: str, count: int, rounds: int, with_jq: bool) -> list[list[str]]:
    """A row for each report, which must be complete. They take turns with jq."""
    commands = {name: report(*arguments) for name, arguments in REPORTS.items()}
    # A period that has a start and no end reaches up to now, and so beyond the log.
    end = START + timedelta(seconds=count // 100 - 1)
    commands["trace"].append(f"--until={end:%FT%T}")
    if with_jq:
        commands["jq"] = SELECT
    results: dict[str, list[Run]] = {name: [] for name in [*commands, "jq"]}
    for _, (name, command) in itertools.product(range(rounds), commands.items()):
        results[name].append(timed([*command, log]))
    seconds = {name: [run.seconds for run in results[name]] for name in results}
    return [
        [name, *summary(results[name])]
        + [rig.ratio(seconds["jq"], seconds[name]) if with_jq else "-"]
        for name in REPORTS
    ]


def summary(results: list[Run]) -> list[str]:
    seconds = median(run.seconds for run in results)
    return [f"{seconds:.2f}", f"{max(run.peak_mb for run in results):.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run report", description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--rounds", type=int, default=3)
    options, rows = parser.parse_args(), []

    def measure(name: str, log: str, *arguments: str) -> None:
        results = [timed(report(*arguments, log)) for _ in range(options.rounds)]
        rows.append([name, " ".join(arguments), *summary(results), "-"])

    for millions in options.millions:
        say(f"{millions} million lines")
        with log_of(lines(millions * 10**6)) as log:
            found = compare(
                log, millions * 10**6, options.rounds, with_jq=millions == 1
            )
        rows += [[f"{millions} million lines", *row] for row in found]
    for count in (2_000, 20_000):
        with log_of(runs(count)) as log:
            measure(f"{count:,} runs", log, "access", "--replicas=1")
    say("A million writes")
    with log_of(writes(10**6)) as log:
        for flag in ("--format=json", "--format=csv", f"--until={START:%FT%T}"):
            measure("A million writes", log, "events", flag)
    head = ["Log", "Report", "Seconds", "Peak MB", "Times as fast as jq (range)"]
    rig.print_table(head, *rows)


if __name__ == "__main__":
    main()
