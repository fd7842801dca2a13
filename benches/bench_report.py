"""`trustgate report` beside jq, on logs of a million and of ten million lines."""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from operator import truediv
from pathlib import Path
from statistics import median
from typing import NamedTuple

import rig
from lab.process import say

BLOCK = 100_000
SELECT = ["jq", "-c", "select(.rule)"]
KINDS = ["access", "rollout"]
LEAST_RATIO = 10


class Run(NamedTuple):
    seconds: float
    peak_mb: float


def line(rng: random.Random, users: list[str], number: int) -> str:
    """Seven in ten are log-ins, and one in a hundred shows another's secrets."""
    fields: dict[str, object] = {
        "time": f"2026-12-20T10:{number // 6000 % 60:02}:{number // 100 % 60:02}.000Z",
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
        }
    elif kind < 0.3:
        fields |= guarded | {
            "filters": f"user_id={user}",
            "decision": "allow",
            "reason": "own_filter",
        }
    return json.dumps(fields, separators=(",", ":")) + "\n"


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


def compare(log: str, rounds: int) -> tuple[list[list[str]], bool]:
    """A row for each report, and whether both are fast enough. They take turns with jq."""
    commands = {"jq": SELECT}
    commands |= {kind: [os.environ["TRUSTGATE"], "report", kind] for kind in KINDS}
    runs = [
        {name: timed([*command, log]) for name, command in commands.items()}
        for _ in range(rounds)
    ]
    seconds = {name: [run[name].seconds for run in runs] for name in commands}
    rows = [
        [
            kind,
            f"{median(seconds[kind]):.1f}",
            rig.ratio(seconds["jq"], seconds[kind]),
            f"{max(run[kind].peak_mb for run in runs):.0f}",
        ]
        for kind in KINDS
    ]
    least = min(median(map(truediv, seconds["jq"], seconds[kind])) for kind in KINDS)
    return rows, least >= LEAST_RATIO


def main() -> int:
    parser = argparse.ArgumentParser(prog="benches/run report", description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--rounds", type=int, default=3)
    options, rng = parser.parse_args(), random.Random(1)
    users = [f"{rng.getrandbits(128):032x}" for _ in range(1000)]
    block, rows = "".join(line(rng, users, n) for n in range(BLOCK)), []
    are_met = []
    for millions in options.millions:
        say(f"{millions} million lines")
        with tempfile.NamedTemporaryFile("w", prefix="trustgate-bench-") as log:
            log.writelines([block] * (millions * 10**6 // BLOCK))
            log.flush()
            os.fsync(log.fileno())
            compared, is_met = compare(log.name, options.rounds)
        rows += [[f"{millions} million", *row] for row in compared]
        are_met.append(is_met)
    head = ["Lines", "Report", "Seconds", "Times as fast as jq (range)", "Peak MB"]
    rig.print_table(head, *rows)
    return int(not all(are_met))


if __name__ == "__main__":
    sys.exit(main())
