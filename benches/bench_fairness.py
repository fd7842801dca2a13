"""Another address's lists while one floods a 4-worker Keystone with made-up tokens."""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from statistics import median

import load
from lab.cloud import LIST
from lab.gateway import Gateway
from lab.mock import Mock
from lab.process import exit_on_signals

WORKERS, CALL_TIME, FLOOD_CONNECTIONS, LISTS, LIMIT_SECONDS = 4, "50ms", 800, 20, 1.5
MADE_UP = replace(load.ALLOWED, status=401, tokens=10**9)


def main() -> int:
    exit_on_signals()
    options = [f"--workers={WORKERS}", f"--call-time={CALL_TIME}"]
    with (
        tempfile.TemporaryDirectory(prefix="trustgate-bench-") as folder,
        Mock(Path(folder), options) as keystone,
    ):
        gateway = Gateway(Path(folder), [keystone.url])
        flood = load.wrk_command(
            gateway.port, MADE_UP, seconds=40, replies=0, connections=FLOOD_CONNECTIONS
        )
        with gateway.start(), subprocess.Popen(flood, stdout=subprocess.DEVNULL) as wrk:
            time.sleep(2)
            results = []
            for number in range(LISTS):
                started = time.perf_counter()
                reply = gateway.get(
                    f"{LIST}?trustor_user_id=alice",
                    f"alice.{number}",
                    source="127.0.0.2",
                )
                results.append((reply.status, time.perf_counter() - started))
            was_flooded = wrk.poll() is None and gateway.metric("shed_total") > 0
            wrk.kill()
    served = sum(status == 200 for status, _ in results)
    times = [seconds for _, seconds in results]
    print(
        f"{served} of {LISTS} served; median {median(times):.2f} s, worst {max(times):.2f} s"
    )
    return int(not (was_flooded and served == LISTS and max(times) < LIMIT_SECONDS))


if __name__ == "__main__":
    sys.exit(main())
