"""Memory under 10,000 connections in each state, and under a million tokens and 100,000 users."""

import argparse
import itertools
import json
import resource
import sys
import tempfile
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import load
import rig
from lab.certificates import Authority
from lab.cloud import LIST, TOKENS, expect
from lab.crowd import STATES, State, crowd
from lab.gateway import Gateway
from lab.process import say

MANY, KNOWN_TOKENS, CONNECTIONS = 1_000_000, 10_000, 10_000
MERGES, LOGIN_LIMIT_SECONDS = 1000, 0.3
LIMIT_MB, CROWD_LIMIT_MB = 150, 250
KNOWN = replace(load.REFUSED, tokens=KNOWN_TOKENS)
VALID = replace(load.REFUSED, tokens=2 * MANY)
INVALID = replace(VALID, status=401)
USERS = replace(load.REFUSED, tokens=100_000, has_many_users=True)
# Closed connections keep their ports for a minute, so crowds from one address would run out.
CROWD_SOURCES = (f"127.0.1.{number}" for number in itertools.count(1))


def flood_with_tokens(upstream: rig.Server) -> bool:
    with rig.running(rig.trustgate, upstream) as gateway:
        say("A million invalid tokens")
        load.wrk(gateway.port, KNOWN, 60, 2 * KNOWN_TOKENS)
        load.wrk(gateway.port, INVALID, 280, MANY)
        time.sleep(1)
        before = upstream.introspections()
        load.wrk(gateway.port, KNOWN, 60, 2 * KNOWN_TOKENS)
        lost = upstream.introspections() - before
        print(
            f"valid tokens pushed out by {MANY:,} invalid ones: {lost} of {KNOWN_TOKENS:,}"
        )

        say("A million valid tokens")
        load.wrk(gateway.port, VALID, 600, MANY)
        peak = gateway.process.memory_mb("VmHWM")
        print(f"peak resident memory after {MANY:,} valid ones as well: {peak:.0f} MB")
    return lost == 0 and peak < LIMIT_MB


def flood_with_users(upstream: rig.Server) -> bool:
    say(f"Denials of {USERS.tokens:,} different users")
    with rig.running(rig.trustgate, upstream) as gateway:
        load.wrk(gateway.port, USERS, 280, 2 * USERS.tokens)
        peak = gateway.process.memory_mb("VmHWM")
    print(f"peak resident memory after {USERS.tokens:,} users: {peak:.0f} MB")
    return peak < LIMIT_MB


def hold(
    upstream: rig.Server, state: State, is_tls: bool, threads: int
) -> tuple[list[str], bool]:
    say(f"{CONNECTIONS:,} connections{' with TLS' * is_tls}: {state.name}")
    with tempfile.TemporaryDirectory(prefix="trustgate-bench-") as name:
        # The timeouts would end the first connections before the last are open.
        patient = dict.fromkeys(["head_timeout", "body_timeout", "send_timeout"], "1h")
        settings: dict[str, Mapping[str, object]] = {
            "server": {**patient, "threads": threads},
            "policy": {"unfiltered": "own"},
        }
        authority = Authority(Path(name))
        if is_tls:
            settings["tls"] = authority.issue()
        url = f"http://127.0.0.1:{upstream.port}"
        gateway = Gateway(
            Path(name), [url], settings, authority.file if is_tls else None
        )
        with gateway.start(), crowd(gateway, state, CONNECTIONS, next(CROWD_SOURCES)):
            started = time.perf_counter()
            status = gateway.request("POST", TOKENS, body={}, source="127.0.0.3").status
            took = (time.perf_counter() - started) * 1000
            if status != 201:
                say(f"The login failed: {gateway.logged(client='127.0.0.3')}")
            time.sleep(2)
            held = gateway.metric("connections")
            peak = gateway.process.memory_mb("VmHWM")
    row = [state.name, "TLS" if is_tls else "plain", f"{held:,.0f}", f"{peak:.0f}"]
    return [*row, f"{status} in {took:.0f} ms"], status == 201 and peak < CROWD_LIMIT_MB


def hold_connections(upstream: rig.Server, only: str, threads: int) -> bool:
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    results = [
        hold(upstream, state, is_tls, threads)
        for state in STATES
        for is_tls in ([True] if state.needs_tls else [False, True])
        if only in state.name
    ]
    head = ["State", "Listener", "Still open", "Peak MB", "Another address's login"]
    rig.print_table(head, *(row for row, _ in results))
    return all(is_met for _, is_met in results)


def log_in_during_merges(upstream: rig.Server) -> bool:
    say(f"A login during {MERGES:,} merged lists")
    (state,) = (state for state in STATES if state.name == "merging lists")
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory(prefix="trustgate-bench-") as name:
            url = f"http://127.0.0.1:{upstream.port}"
            gateway = Gateway(Path(name), [url], {"policy": {"unfiltered": "own"}})
            with gateway.start(), crowd(gateway, state, MERGES, next(CROWD_SOURCES)):
                started = time.perf_counter()
                expect(
                    201, gateway.request("POST", TOKENS, body={}, source="127.0.0.3")
                )
                times.append(time.perf_counter() - started)
    print(
        f"a login during {MERGES:,} merges, in three runs:",
        *(f"{it:.3f} s" for it in times),
    )
    return max(times) < LOGIN_LIMIT_SECONDS


def repeat_large_lists(upstream: rig.Server, threads: int) -> bool:
    """Sixteen clients of one user fetch the same long list over and over."""
    rig.write_list(upstream.place.folder, "trusts-45000", 45_000)
    key = {"user_id": rig.USER[::-1], "type": "ec2", "blob": "x" * 400}
    keys = [{"id": f"{number:064}", **key} for number in range(50_000)]
    (upstream.place.folder / "credentials-50000").write_text(
        json.dumps({"credentials": keys})
    )
    settings = {"policy": {"unfiltered": "own"}, "credentials": {"mode": "audit"}}
    command = partial(rig.trustgate, more=settings)
    is_met = True
    for name, path in [
        ("a merged list of 45,000 trusts", f"/trusts-45000{LIST}"),
        ("an audited list of 50,000 credentials", "/credentials-50000/v3/credentials"),
    ]:
        with rig.running(command, with_threads(upstream, threads), []) as gateway:
            url = f"http://127.0.0.1:{gateway.port}{path}"
            load.output_of(["wrk", "-c16", "-d15s", "-HX-Auth-Token: t", url], 60)
            peak = gateway.process.memory_mb("VmHWM")
        print(f"peak resident memory while 16 clients repeat {name}: {peak:.0f} MB")
        is_met &= peak < CROWD_LIMIT_MB
    return is_met


def with_threads(upstream: rig.Server, threads: int) -> rig.Server:
    setup = replace(upstream.place.setup, threads=threads)
    return replace(upstream, place=replace(upstream.place, setup=setup))


def main() -> int:
    parser = argparse.ArgumentParser(prog="benches/run memory", description=__doc__)
    parser.add_argument("--state", default="", help="only the states with this text")
    parser.add_argument("--threads", type=int, default=2, help="the gateway's threads")
    options = parser.parse_args()
    only = options.state
    with rig.running_upstream() as upstream:
        is_met = hold_connections(upstream, only, options.threads)
        if only in "large lists":
            is_met &= repeat_large_lists(upstream, options.threads)
        if only in "merging lists":
            is_met &= log_in_during_merges(upstream)
        if not only:
            is_met &= flood_with_tokens(upstream) & flood_with_users(upstream)
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
