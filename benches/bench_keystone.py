"""What the gateway adds in time and in calls, in front of a real Keystone."""

import contextlib
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import mean, median

import rig
from lab.cloud import TOKENS, Cloud, expect
from lab.gateway import Gateway
from lab.keystone import Keystone, Site
from lab.process import exit_on_signals
from lab.wire import Address

ROUNDS = 40


def scenarios(cloud: Cloud) -> dict[str, Callable[[Address], object]]:
    alice = cloud.alice

    def log_in_and_list(way: Address) -> None:
        login = expect(201, way.request("POST", TOKENS, body=alice.login_body()))
        expect(200, way.get(alice.as_trustor, login.header("X-Subject-Token")))

    return {
        "list, known token": lambda way: expect(
            200, way.get(alice.as_trustor, alice.token)
        ),
        "refused list, known token": lambda way: expect(
            403, way.get(cloud.bob.as_trustor, alice.token)
        ),
        "login and list": log_in_and_list,
        "GET /v3": lambda way: expect(200, way.get("/v3")),
    }


def compare(
    keystone: Keystone, ways: dict[str, Address], run: Callable[[Address], object]
) -> list[str]:
    times: dict[str, list[float]] = defaultdict(list)
    calls: dict[str, list[int]] = defaultdict(list)
    for way in ways.values():
        run(way)
    for _ in range(ROUNDS):
        for name, way in ways.items():
            before, started = len(keystone.calls()), time.perf_counter()
            run(way)
            times[name].append((time.perf_counter() - started) * 1000)
            calls[name].append(len(keystone.calls()) - before)
    return [
        f"{median(times[name]):.1f} ms, {mean(calls[name]):g} calls" for name in ways
    ]


def main() -> None:
    exit_on_signals()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        keystone = stack.enter_context(
            Keystone(Site.create(folder / "site"), folder / "server")
        )
        cloud = Cloud(keystone.address)
        cloud.trust(cloud.alice, cloud.bob)
        ways = {"Directly": keystone.address}
        for name, learns in [("Through trustgate", True), ("Without learning", False)]:
            gateway = Gateway(
                folder, [keystone.url], {"cache": {"learn_from_logins": learns}}
            )
            stack.enter_context(gateway.start())
            ways[name] = gateway
        rows = [
            [name, *compare(keystone, ways, run)]
            for name, run in scenarios(cloud).items()
        ]
    rig.print_table(["Work", *ways], *rows)


if __name__ == "__main__":
    main()
