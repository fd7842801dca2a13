"""What writing the audit log ahead of the reply costs, and memory while that log is stalled."""

import argparse
import contextlib
import os
import resource
import sys
import time
from collections import defaultdict
from functools import partial
from pathlib import Path
from statistics import median

import load
import rig
from lab.process import say
from lab.wire import Address, Http1, head

ROUNDS, READS, SECONDS = 7, 300, 2
STALLED_CONNECTIONS, STALLED_SECONDS, MEMORY_LIMIT_MB = 8_000, 20, 250
WITH_FILE = {"audit_log": {"file": "audit.log"}}
EXEMPT = {"policy": {"exempt_user_ids": [rig.USER]}}


def sync_ms(folder: Path) -> float:
    """The median time to append one event's worth of bytes and sync them."""
    times = []
    with open(folder / "sync-probe", "ab", buffering=0) as file:
        for _ in range(READS):
            started = time.perf_counter()
            file.write(bytes(500))
            os.fdatasync(file)
            times.append(time.perf_counter() - started)
    return median(times) * 1000


def read_ms(gateway: rig.Server) -> float:
    """The median time of a list of another user's trusts, one request at a time."""
    fields = [("Host", "k"), ("X-Auth-Token", "gAAAAA")]
    request, times = head("GET", load.REFUSED.target, fields), []
    with Http1(Address(gateway.port)) as client:
        for _ in range(READS):
            started = time.perf_counter()
            client.send(request)
            if client.reply().status != 200:
                raise RuntimeError("an audited read failed")
            times.append(time.perf_counter() - started)
    return median(times) * 1000


def compare_reads(upstream: rig.Server) -> None:
    say("Audited reads")
    with (
        rig.running(partial(rig.trustgate, more=EXEMPT), upstream) as without,
        rig.running(
            partial(rig.trustgate, more={**EXEMPT, **WITH_FILE}), upstream
        ) as with_file,
    ):
        folder = with_file.place.folder
        rounds = [
            (read_ms(without), read_ms(with_file), sync_ms(folder))
            for _ in range(ROUNDS)
        ]
    columns = [list(column) for column in zip(*rounds, strict=True)]
    added = [with_ms - without_ms for without_ms, with_ms, _ in rounds]
    rig.print_table(
        ["Read without the file, ms", "With it, ms", "One sync, ms", "Added, in syncs"],
        [
            *(f"{median(column):.2f}" for column in columns),
            rig.ratio(added, columns[2]),
        ],
    )


def compare_denials(upstream: rig.Server, baseline: str | None) -> None:
    say(f"Denials on {load.CONNECTIONS} connections")
    commands: dict[str, rig.Command] = {
        "standard error": rig.trustgate,
        "audit file": partial(rig.trustgate, more=WITH_FILE),
    }
    if baseline:
        commands["baseline"] = partial(rig.trustgate, binary=baseline)
    rates: dict[str, list[float]] = defaultdict(list)
    with contextlib.ExitStack() as stack:
        gateways = {
            name: stack.enter_context(rig.running(command, upstream))
            for name, command in commands.items()
        }
        for _ in range(ROUNDS):
            for name, gateway in gateways.items():
                rates[name].append(
                    load.wrk(gateway.port, load.REFUSED, SECONDS) / SECONDS
                )
    rows = [
        [name, f"{median(rates[name]):,.0f}", rig.ratio(rates[name], rates["baseline"])]
        for name in commands
    ]
    rig.print_table(["Events go to", "Denials per second", "To the baseline"], *rows)


def with_stalled_file(at: rig.Place) -> list[str]:
    """The audit file is a pipe that nobody reads."""
    os.mkfifo(at.folder / "audit.log")
    return rig.trustgate(at, WITH_FILE)


def flood_stalled_log(upstream: rig.Server) -> bool:
    say("Denials while the audit file is stalled")
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    with rig.running(with_stalled_file, upstream) as gateway:
        denials = load.wrk(
            gateway.port, load.REFUSED, STALLED_SECONDS, connections=STALLED_CONNECTIONS
        )
        peak = gateway.process.memory_mb("VmHWM")
    rig.print_table(
        ["Connections", "Denials while stalled", "Peak MB"],
        [f"{STALLED_CONNECTIONS:,}", f"{denials:,}", f"{peak:.0f}"],
    )
    return peak < MEMORY_LIMIT_MB


def main() -> int:
    parser = argparse.ArgumentParser(prog="benches/run audit", description=__doc__)
    parser.add_argument(
        "--baseline", help="another trustgate binary, to compare denials with"
    )
    baseline = parser.parse_args().baseline
    with rig.running_upstream() as upstream:
        compare_reads(upstream)
        compare_denials(upstream, baseline)
        return int(not flood_stalled_log(upstream))


if __name__ == "__main__":
    sys.exit(main())
