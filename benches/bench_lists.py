"""Time and memory for long lists of trusts, and the time of a login meanwhile."""

import subprocess
import sys
import time
from statistics import median

import load
import rig
from lab.cloud import TOKENS, expect
from lab.wire import Address

COUNTS, ROUNDS = (5_000, 50_000, 500_000), 5
MAX_GROWTH_MB, LOGIN_LIMIT_SECONDS = 10, 0.05


def fetch(gateway: rig.Server, count: int) -> tuple[float, list[float]]:
    """Gives the seconds for one list, and for each login that was made during it."""
    url = f"http://127.0.0.1:{gateway.port}/trusts-{count}{load.ALLOWED.target}"
    measures = "-w%{size_download} %{time_total}"
    command = ["curl", "-fsS", "-HX-Auth-Token: t", "-o/dev/null", measures, url]
    logins = []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as curl:
        while curl.poll() is None:
            started = time.perf_counter()
            expect(201, Address(gateway.port).request("POST", TOKENS, body={}))
            logins.append(time.perf_counter() - started)
            time.sleep(0.01)
        size, seconds = curl.communicate()[0].split()
    if curl.returncode or int(size) < 400 * count:
        raise RuntimeError(f"the list of {count} trusts is not whole")
    return float(seconds), logins


def main() -> int:
    rows, peaks, slowest = [], [], 0.0
    with rig.running_upstream() as upstream:
        for count in COUNTS:
            rig.write_list(upstream.place.folder, f"trusts-{count}", count)
            with rig.running(rig.trustgate, upstream) as gateway:
                rounds = [fetch(gateway, count) for _ in range(ROUNDS)]
                peaks.append(gateway.process.memory_mb("VmHWM"))
            seconds = median(seconds for seconds, _ in rounds)
            login = max(took for _, logins in rounds for took in logins)
            slowest = max(slowest, login)
            figures = [f"{seconds:.3f}", f"{peaks[-1]:.0f}", f"{login * 1000:.0f}"]
            rows.append([f"{count:,}", *figures])
    rig.print_table(["Trusts", "Seconds", "Peak MB", "Slowest login, ms"], *rows)
    return int(peaks[-1] > peaks[0] + MAX_GROWTH_MB or slowest > LOGIN_LIMIT_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
