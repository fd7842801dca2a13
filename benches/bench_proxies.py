"""trustgate beside other proxies, in interleaved rounds."""

import argparse
import contextlib
import os
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import TypeVar

import load
import rig
from lab.process import say

OURS, PLAIN_BUILD = "trustgate", "the plain build"
LUA, BARE = "nginx with Lua", "bare pingora"
WITH_THE_RULE = (OURS, PLAIN_BUILD, LUA)
PROXIES: dict[str, rig.Command] = {
    OURS: rig.trustgate,
    PLAIN_BUILD: lambda at: rig.trustgate(at, binary=os.environ["PLAIN_TRUSTGATE"]),
    LUA: rig.lua_nginx,
    "plain nginx": rig.plain_nginx,
    "plain HAProxy": rig.haproxy,
    BARE: rig.bare_pingora,
}


ATTEMPTS = 4
T = TypeVar("T")


def repeated(name: str, attempt: Callable[[], T]) -> T:
    """Repeats a round that got no reply. A wrong reply is never repeated."""
    for number in range(1, ATTEMPTS):
        try:
            return attempt()
        except load.NoReply as error:
            say(f"{name}: {error}. Repeating the round ({number} of {ATTEMPTS - 1}).")
    return attempt()


def can_do(name: str, work: load.Work) -> bool:
    is_plain = work.setup in (rig.PLAIN, load.CLOSES)
    return name in WITH_THE_RULE or (work.status != 403 and (name != BARE or is_plain))


def measure(
    proxy: rig.Server, upstream: rig.Server, work: load.Work, seconds: int
) -> float:
    """Requests per CPU-second."""
    introspections, before = upstream.introspections(), proxy.cpu_seconds()
    requests = load.apply(proxy.port, work, seconds)
    spent = proxy.cpu_seconds() - before
    if upstream.introspections() != introspections:
        raise RuntimeError("a cache missed during the measurement")
    return requests / spent


def compare(work: load.Work, names: list[str], rounds: int, seconds: int) -> list[str]:
    say(work.name)
    rates: dict[str, list[float]] = defaultdict(list)
    launcher = rig.ON_PROXY_CORE if work.setup.threads == 1 else []
    with contextlib.ExitStack() as stack:
        upstream = stack.enter_context(rig.running_upstream(work.setup))
        proxies = {
            name: stack.enter_context(rig.running(PROXIES[name], upstream, launcher))
            for name in names
            if can_do(name, work)
        }
        for name, proxy in proxies.items():
            idle, earlier = proxy.process.memory_mb(), len(upstream.handshakes())
            if work.tokens > 1 and name in WITH_THE_RULE:
                replies = work.tokens + 10_000
                repeated(name, partial(load.wrk, proxy.port, work, 120, replies))
            repeated(name, partial(load.apply, proxy.port, work, 1))
            if work.tokens > 1:
                print(
                    f"{name}: {idle:.0f} MB idle, {proxy.process.memory_mb():.0f} MB warm"
                )
            if shakes := upstream.handshakes()[earlier:]:
                print(
                    f"{name}: {shakes.count('r') / len(shakes):.0%} of handshakes resumed"
                )
        for number in range(rounds):
            for name in list(proxies)[:: -1 if number % 2 else 1]:
                attempt = partial(measure, proxies[name], upstream, work, seconds)
                rates[name].append(repeated(name, attempt))
    ratios = [rig.ratio(rates[OURS], rates[name]) for name in names[1:]]
    return [work.name, f"{median(rates[OURS]):,.0f}", *ratios]


def main() -> None:
    parser = argparse.ArgumentParser(prog="benches/run proxies", description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=1)
    parser.add_argument("--peers", type=int, default=5, help="only the first so many")
    parser.add_argument(
        "--work", nargs="+", default=[""], help="only those with this text"
    )
    options = parser.parse_args()
    names = list(PROXIES)[: 1 + options.peers]
    works = [w for w in load.WORKS if any(text in w.name for text in options.work)]
    rows = [compare(work, names, options.rounds, options.seconds) for work in works]
    head = ["Work", "Requests per CPU-second", *(f"To {name}" for name in names[1:])]
    rig.print_table(head, *rows)


if __name__ == "__main__":
    main()
