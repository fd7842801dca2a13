"""What the `logins` and `changes` rules cost, in time and on the disk."""

import argparse
import contextlib
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import load
import rig
from lab.cloud import TOKENS, Cloud, expect
from lab.gateway import RECORDING, Gateway, Settings
from lab.keystone import Keystone, Site
from lab.process import say
from lab.wire import Address

ROUNDS, SECONDS, SAMPLES = 9, 2, 100
WITH_FILE = {"audit_log": {"file": "audit.log"}}
# As in production, Keystone caches users, roles and tokens. That makes the gateway's share larger.
CACHING = "[cache]\nbackend = dogpile.cache.memory_pickle\n[token]\ncaching = true\n"


def compare_logins() -> None:
    say("CPU time of a login")
    settings: list[Settings] = [WITH_FILE, {**WITH_FILE, **RECORDING}]
    with contextlib.ExitStack() as stack:
        upstream = stack.enter_context(rig.running_upstream(load.LOGIN.setup))
        gateways = [
            stack.enter_context(rig.running(partial(rig.trustgate, more=it), upstream))
            for it in settings
        ]
        rounds = [
            [load.cpu_micros(gateway, load.LOGIN, SECONDS) for gateway in gateways]
            for _ in range(1 + ROUNDS)
        ]
        calls = upstream.introspections()
    off, on = (list(column) for column in zip(*rounds[1:], strict=True))
    rig.print_table(
        ["Login without the rule, µs", "With it, µs", "Ratio (range)", "Further calls"],
        [f"{median(off):.0f}", f"{median(on):.0f}", rig.ratio(on, off), calls],
    )


def compare_bursts(cloud: Cloud, gateways: list[Gateway], writes: int) -> None:
    """The gateways take turns for each write, so that Keystone's drift affects both alike."""
    say(f"A burst of {writes} writes with one token")
    seconds = [0.0 for _ in gateways]
    for number in range(writes):
        for index in sorted(range(len(gateways)), reverse=number % 2 == 1):
            started = time.perf_counter()
            create_user(cloud, gateways[index])
            seconds[index] += time.perf_counter() - started
    off, on = seconds
    rig.print_table(
        ["Burst without the rule, s", "With it, s", "Ratio"],
        [f"{off:.1f}", f"{on:.1f}", f"{on / off:.3f}"],
    )


def create_user(cloud: Cloud, way: Address) -> None:
    body = {"user": {"name": f"user-{time.monotonic_ns()}"}}
    expect(201, way.request("POST", "/v3/users", cloud.admin.token, body=body))


def measure_sizes(cloud: Cloud, gateway: Gateway, file: Path) -> None:
    say("Bytes for each event")
    alice = cloud.alice
    identity = {"methods": ["token"], "token": {"id": alice.token}}
    scope = {"project": {"id": cloud.projects["demo"]}}
    login = {"auth": {"identity": identity, "scope": scope}}
    seed = {"credential": {"type": "cert", "user_id": alice.id, "blob": "b"}}
    senders: dict[str, Callable[[], object]] = {
        "A member's login": lambda: expect(
            201, gateway.request("POST", TOKENS, body=login)
        ),
        "A member's write": lambda: expect(
            201, gateway.request("POST", "/v3/credentials", alice.token, body=seed)
        ),
    }
    rows = []
    for name, send in senders.items():
        before, started = file.stat().st_size, time.perf_counter()
        for _ in range(SAMPLES):
            send()
        seconds = time.perf_counter() - started
        time.sleep(0.5)
        growth = file.stat().st_size - before
        per_hour = growth / seconds * 3600 / 10**6
        rows.append(
            [name, growth // SAMPLES, f"{SAMPLES / seconds:.0f}", f"{per_hour:.0f}"]
        )
    rig.print_table(
        ["Request", "Bytes", "A second, on one worker", "MB an hour"], *rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run recording", description=__doc__)
    parser.add_argument("--writes", type=int, default=500)
    writes = parser.parse_args().writes
    compare_logins()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        site = Site.create(folder / "site")
        keystone = stack.enter_context(
            Keystone(site, folder / "server", settings=CACHING)
        )
        cloud = Cloud(keystone.address)
        gateways = [
            Gateway(folder, [keystone.url], {"audit_log": {"file": "off.log"}}),
            Gateway(folder, [keystone.url], {**WITH_FILE, **RECORDING}),
        ]
        for gateway in gateways:
            stack.enter_context(gateway.start())
        compare_bursts(cloud, gateways, writes)
        measure_sizes(cloud, gateways[1], folder / "audit.log")


if __name__ == "__main__":
    main()
