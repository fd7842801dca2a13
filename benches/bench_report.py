"""`trustgate report` beside jq, on logs of a million and of ten million lines."""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import rig
from lab.process import say

BLOCK = 100_000
SELECT = ["jq", "-c", "select(.rule)"]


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


def timed(command: list[str]) -> tuple[float, float]:
    """The seconds, and the peak resident MB."""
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
    return time.perf_counter() - started, peak


def main() -> int:
    parser = argparse.ArgumentParser(prog="benches/run report", description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[1, 10])
    rng = random.Random(1)
    users = [f"{rng.getrandbits(128):032x}" for _ in range(1000)]
    block, rows, least = "".join(line(rng, users, n) for n in range(BLOCK)), [], 1e9
    for millions in parser.parse_args().millions:
        say(f"{millions} million lines")
        with tempfile.NamedTemporaryFile("w", prefix="trustgate-bench-") as log:
            log.writelines([block] * (millions * 10**6 // BLOCK))
            log.flush()
            os.fsync(log.fileno())
            theirs, _ = timed([*SELECT, log.name])
            for kind in ("access", "rollout"):
                ours, peak = timed([os.environ["TRUSTGATE"], "report", kind, log.name])
                least = min(least, theirs / ours)
                rows.append(
                    [
                        f"{millions} million",
                        kind,
                        f"{ours:.1f}",
                        f"{theirs:.1f}",
                        f"{theirs / ours:.1f}",
                        f"{peak:.0f}",
                    ]
                )
    rig.print_table(
        ["Lines", "Report", "Seconds", "jq's", "Times as fast", "Peak MB"], *rows
    )
    return int(least < 10)


if __name__ == "__main__":
    sys.exit(main())
