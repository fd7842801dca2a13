"""What writing the audit log ahead of the reply costs, how fast floods make it grow, and memory
while it is stalled."""

import argparse
import contextlib
import os
import resource
import sys
import time
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import load
import rig
from lab.gateway import RECORDING
from lab.process import Process, say
from lab.wire import Address, Http1, head

ROUNDS, READS, SECONDS = 7, 300, 2
STALLED_CONNECTIONS, STALLED_SECONDS, MEMORY_LIMIT_MB = 8_000, 20, 250
WITH_FILE = {"audit_log": {"file": "audit.log"}}
EXEMPT = {"policy": {"exempt_user_ids": [rig.USER]}}
# Its reply holds a trust. An empty list would be a failed attempt, and use up the budget.
FOREIGN_READ = "/shown" + load.REFUSED.target
FLOOD_SECONDS, MEMBER_LIMIT_BYTES = 10, 5_000_000
# The prefix makes each event as long as a path can make it.
DELETION = load.Work("", "/long" * 120 + "/v3/credentials/x", 403, method="DELETE")
STRANGERS_FLOODS = [
    replace(DELETION, name="A stranger's deletions, no token", status=401, tokens=0),
    replace(DELETION, name="The same, invalid tokens", status=401, tokens=10**6),
    replace(
        DELETION,
        name="The same, under /healthcheck",
        target="/healthcheck/v3/credentials/x",
        status=200,
        tokens=0,
    ),
]
DENIALS = replace(load.REFUSED, name="A member's denied lists")
# Keystone receives these, so they have no budget.
WRITES = replace(DELETION, name="A member's refused deletions")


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
    request, times = head("GET", FOREIGN_READ, fields), []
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
        events = (folder / "audit.log").read_text().count('"outcome":"shown"')
        if events != ROUNDS * READS:
            raise RuntimeError(f"only {events} of the reads were audited")
    columns = [list(column) for column in zip(*rounds, strict=True)]
    added = [with_ms - without_ms for without_ms, with_ms, _ in rounds]
    rig.print_table(
        ["Read without the file, ms", "With it, ms", "One sync, ms", "Added, in syncs"],
        [
            *(f"{median(column):.2f}" for column in columns),
            rig.ratio(added, columns[2]),
        ],
    )


def compare_denials(upstream: rig.Server) -> None:
    say(f"Denials on {load.CONNECTIONS} connections")
    cases: dict[str, tuple[rig.Command, load.Work]] = {
        "Beyond the budget": (rig.trustgate, load.REFUSED),
        "Waits for standard error": (rig.trustgate, load.AUDITED),
        "Waits for the file": (partial(rig.trustgate, more=WITH_FILE), load.AUDITED),
    }
    micros: dict[str, list[float]] = defaultdict(list)
    with contextlib.ExitStack() as stack:
        gateways = {
            name: stack.enter_context(rig.running(command, upstream))
            for name, (command, _) in cases.items()
        }
        for _ in range(1 + ROUNDS):
            for name, (_, work) in cases.items():
                micros[name].append(load.cpu_micros(gateways[name], work, SECONDS))
    # The first round fills the cache.
    rows = [[name, f"{median(micros[name][1:]):.0f}"] for name in cases]
    rig.print_table(["Denial", "CPU time, µs"], *rows)


def measure_growth(upstream: rig.Server) -> bool:
    say("The audit file's growth under floods")
    settings = {**WITH_FILE, **RECORDING, "credentials": {"mode": "enforce"}}
    rows, is_met = [], True
    for work in [*STRANGERS_FLOODS, DENIALS, WRITES]:
        with rig.running(partial(rig.trustgate, more=settings), upstream) as gateway:
            file = gateway.place.folder / "audit.log"
            time.sleep(0.5)
            before = file.stat().st_size
            requests = load.wrk(gateway.port, work, FLOOD_SECONDS)
            time.sleep(0.5)
            growth = file.stat().st_size - before
        rows.append([work.name, f"{requests:,}", f"{growth:,}"])
        if work != WRITES:
            is_met &= growth <= (MEMBER_LIMIT_BYTES if work == DENIALS else 0)
    rig.print_table(["Flood", "Requests", "Bytes added"], *rows)
    return is_met


def with_stalled_file(at: rig.Place) -> list[str]:
    """The audit file is a pipe whose reader never reads."""
    os.mkfifo(at.folder / "audit.log")
    os.open(at.folder / "audit.log", os.O_RDONLY | os.O_NONBLOCK)
    return rig.trustgate(at, WITH_FILE)


def flood_stalled_log(upstream: rig.Server) -> bool:
    say("Denials while the audit file is stalled")
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    with rig.running(with_stalled_file, upstream) as gateway:
        # This fills the cache, or the flood would overflow the introspection queue. The pipe is
        # read meanwhile, because no request waits for a log that has already stalled.
        pipe = gateway.place.folder / "audit.log"
        with Process(["cat", str(pipe)], gateway.place.folder / "drained"):
            load.wrk(gateway.port, load.AUDITED, 30, 2 * load.AUDITED.tokens)
        denials = load.wrk(
            gateway.port, load.AUDITED, STALLED_SECONDS, connections=STALLED_CONNECTIONS
        )
        peak = gateway.process.memory_mb("VmHWM")
    rig.print_table(
        ["Connections", "Denials while stalled", "Peak MB"],
        [f"{STALLED_CONNECTIONS:,}", f"{denials:,}", f"{peak:.0f}"],
    )
    return peak < MEMORY_LIMIT_MB


def main() -> int:
    argparse.ArgumentParser(prog="benches/run audit", description=__doc__).parse_args()
    with rig.running_upstream() as upstream:
        compare_reads(upstream)
        compare_denials(upstream)
        return int(not (measure_growth(upstream) & flood_stalled_log(upstream)))


if __name__ == "__main__":
    sys.exit(main())
