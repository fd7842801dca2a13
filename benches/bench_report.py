"""`trustgate report` beside jq, on logs of a million and of ten million lines."""

import argparse
import json
import os
import random
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import NamedTuple

import rig
from lab.process import say

BLOCK = 100_000
SELECT = ["jq", "-c", "select(.rule)"]
KINDS = ["access", "rollout"]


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


def compare(log: str, rounds: int) -> list[list[str]]:
    """A row for each report. They take turns with jq, since the machine's speed drifts."""
    commands = {"jq": SELECT}
    commands |= {kind: [os.environ["TRUSTGATE"], "report", kind] for kind in KINDS}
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
    options, rng = parser.parse_args(), random.Random(1)
    users = [f"{rng.getrandbits(128):032x}" for _ in range(1000)]
    block, rows = "".join(line(rng, users, n) for n in range(BLOCK)), []
    for millions in options.millions:
        say(f"{millions} million lines")
        with tempfile.NamedTemporaryFile("w", prefix="trustgate-bench-") as log:
            log.writelines([block] * (millions * 10**6 // BLOCK))
            log.flush()
            os.fsync(log.fileno())
            for row in compare(log.name, options.rounds):
                rows.append([f"{millions} million", *row])
    head = ["Lines", "Report", "Seconds", "Times as fast as jq (range)", "Peak MB"]
    rig.print_table(head, *rows)


if __name__ == "__main__":
    main()
