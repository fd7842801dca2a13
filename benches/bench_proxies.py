"""trustgate beside other proxies, in interleaved rounds."""

import argparse
import contextlib
import time
from collections import defaultdict
from dataclasses import dataclass
from statistics import median

import rig
from lab.process import say
from rig import ALLOWED, REFUSED, UNGUARDED, Work

OURS, LUA, BARE = "trustgate", "nginx with Lua", "bare pingora"
PROXIES: dict[str, rig.Command] = {
    OURS: rig.trustgate,
    LUA: rig.lua_nginx,
    "plain nginx": rig.plain_nginx,
    "plain HAProxy": rig.haproxy,
    BARE: rig.bare_pingora,
}


@dataclass
class Sample:
    per_cpu_second: float
    load: rig.Load
    memory_mb: float


def measure(proxy: rig.Server, work: Work, tokens: int, seconds: int) -> Sample:
    before = rig.cpu_seconds(proxy.process)
    load = rig.wrk(proxy.port, work, tokens, seconds)
    spent = rig.cpu_seconds(proxy.process) - before
    return Sample(load.requests / spent, load, proxy.process.memory_mb())


def ratio(samples: list[Sample], others: list[Sample] | None) -> str:
    """The median and range of the rounds' own ratios, which cancels slow drift."""
    if not others:
        return "-"
    pairs = zip(samples, others, strict=True)
    ratios = [ours.per_cpu_second / theirs.per_cpu_second for ours, theirs in pairs]
    spread = "" if samples is others else f" ({min(ratios):.2f}-{max(ratios):.2f})"
    return f"{median(ratios):.2f}{spread}"


def run_tokens(upstream: rig.Server, tokens: int, rounds: int, seconds: int) -> None:
    samples: dict[tuple[Work, str], list[Sample]] = defaultdict(list)
    idle_mb: dict[str, list[float]] = defaultdict(list)
    works = [ALLOWED, REFUSED, UNGUARDED]
    for number in range(rounds):
        say(f"{tokens} tokens, round {number + 1} of {rounds}")
        order = list(PROXIES)[:: -1 if number % 2 else 1]
        with contextlib.ExitStack() as stack:
            proxies = {
                name: stack.enter_context(rig.running(PROXIES[name], upstream.port))
                for name in order
            }
            time.sleep(1)
            for name, proxy in proxies.items():
                idle_mb[name].append(proxy.process.memory_mb())
                warm_up = 10_000 + (tokens if name in (OURS, LUA) else 0)
                rig.wrk(proxy.port, ALLOWED, tokens, 120, warm_up)
            introspections = upstream.introspections()
            for work in works:
                for name, proxy in proxies.items():
                    if work is not REFUSED or name in (OURS, LUA):
                        samples[work, name].append(
                            measure(proxy, work, tokens, seconds)
                        )
            if upstream.introspections() != introspections:
                raise RuntimeError("a cache missed during the measurement")

    head = ["Requests per CPU-second", "To Lua", "To bare", "p50 ms", "p99 ms", "MB"]
    rows = [
        [
            work.name,
            name,
            f"{median(s.per_cpu_second for s in found):,.0f}",
            ratio(found, samples.get((work, LUA))),
            ratio(found, samples.get((work, BARE))),
            f"{median(s.load.p50 for s in found):.2f}",
            f"{median(s.load.p99 for s in found):.2f}",
            f"{median(s.memory_mb for s in found):.0f}",
        ]
        for work in works
        for name in PROXIES
        if (found := samples.get((work, name)))
    ]
    rig.print_table([f"{tokens:,} tokens", "Proxy", *head], *rows)
    print("\nMB when idle:", {name: round(median(mb)) for name, mb in idle_mb.items()})


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run proxies", description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3)
    parser.add_argument("--tokens", type=int, nargs="+", default=[1, 100_000])
    options = parser.parse_args()
    with rig.running_upstream() as upstream:
        for tokens in options.tokens:
            run_tokens(upstream, tokens, options.rounds, options.seconds)


if __name__ == "__main__":
    main()
