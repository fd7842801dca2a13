"""`trustgate report` beside jq, on logs of a million and of ten million lines."""

import argparse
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
from lab.process import say

BLOCK = 100_000
SELECT = ["jq", "-c", "select(.rule)"]
# The first of the log's users.
OWNER = f"{random.Random(1).getrandbits(128):032x}"
KINDS = {"access": [], "rollout": [], "events": ["--owner", OWNER]}
START = datetime(2026, 12, 20, tzinfo=UTC)
RULES = {
    rule: {"mode": "audit"}
    for rule in ("trust_list", "single_trust", "credentials", "takeover")
}


class Run(NamedTuple):
    seconds: float
    peak_mb: float


def request(rng: random.Random, users: list[str]) -> dict[str, object]:
    """Seven in ten are logins, and one in a hundred shows another's secrets."""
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
            "outcome": "shown",
        }
    elif kind < 0.3:
        fields |= guarded | {
            "filters": f"user_id={user}",
            "decision": "allow",
            "reason": "own_filter",
            "outcome": "own",
        }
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
    seq, bodies = itertools.count(1), itertools.cycle(block)
    for second in range(count // 100):
        stamp = f'"time":"{START + timedelta(seconds=second):%FT%T}.000Z"'
        if second % 600 == 0:
            yield f'{{{stamp},{rules},"run":"r","seq":{next(seq)}}}\n'
        for body in itertools.islice(bodies, 100):
            number = f',"run":"r","seq":{next(seq)}' if '"shown"' in body else ""
            yield f"{{{stamp},{body}{number}}}\n"


def timed(command: list[str]) -> Run:
    started, peak = time.perf_counter(), 0.0
    quiet = subprocess.DEVNULL
    with subprocess.Popen(command, stdout=quiet, stderr=quiet) as process:
        while process.poll() is None:
            status = (
                Path(f"/proc/{process.pid}/status").read_text().partition("VmHWM:")[2]
            )
            peak = max(peak, int((status.split() or ["0"])[0]) / 1024)
            time.sleep(0.01)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return Run(time.perf_counter() - started, peak)


def compare(log: str, rounds: int) -> list[list[str]]:
    """A row for each report, which must be complete. They take turns with jq."""
    commands = {"jq": SELECT}
    commands |= {
        kind: [os.environ["TRUSTGATE"], "report", kind, "--strict", *flags]
        for kind, flags in KINDS.items()
    }
    runs = [
        {name: timed([*command, log]) for name, command in commands.items()}
        for _ in range(rounds)
    ]
    seconds = {name: [run[name].seconds for run in runs] for name in commands}
    return [
        [
            kind,
            f"{median(seconds[kind]):.1f}",
            rig.ratio(seconds["jq"], seconds[kind]),
            f"{max(run[kind].peak_mb for run in runs):.0f}",
        ]
        for kind in KINDS
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run report", description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--rounds", type=int, default=3)
    options, rows = parser.parse_args(), []
    for millions in options.millions:
        say(f"{millions} million lines")
        with tempfile.NamedTemporaryFile("w", prefix="trustgate-bench-") as log:
            log.writelines(lines(millions * 10**6))
            log.flush()
            os.fsync(log.fileno())
            rows += [
                [f"{millions} million", *row]
                for row in compare(log.name, options.rounds)
            ]
    head = ["Lines", "Report", "Seconds", "Times as fast as jq (range)", "Peak MB"]
    rig.print_table(head, *rows)


if __name__ == "__main__":
    main()
