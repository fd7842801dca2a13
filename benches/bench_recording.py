"""What the `logins` and `changes` rules cost, in time and on the disk."""

import argparse
import contextlib
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median

import load
import rig
from lab.cloud import TOKENS, Cloud, Json, expect
from lab.gateway import RECORDING, Gateway, Settings
from lab.keystone import Keystone, Site
from lab.process import say
from lab.servers import Uwsgi
from lab.wire import Address

ROUNDS, SECONDS, GROWTH_SECONDS = 9, 2, 2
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


def compare_times(
    what: str, send: Callable[[Address], object], gateways: list[Gateway], count: int
) -> None:
    """The gateways take turns for each request, so that Keystone's drift affects both alike."""
    say(f"{count} {what}")
    seconds = [0.0 for _ in gateways]
    for number in range(count):
        for index in sorted(range(len(gateways)), reverse=number % 2 == 1):
            started = time.perf_counter()
            send(gateways[index])
            seconds[index] += time.perf_counter() - started
    off, on = seconds
    rig.print_table(
        [f"{count} {what} without the rule, s", "With it, s", "Ratio"],
        [f"{off:.1f}", f"{on:.1f}", f"{on / off:.3f}"],
    )


def log_in(cloud: Cloud, way: Address) -> None:
    expect(201, way.request("POST", TOKENS, body=cloud.alice.login_body()))


def create_user(cloud: Cloud, way: Address) -> None:
    body = {"user": {"name": f"user-{time.monotonic_ns()}"}}
    expect(201, way.request("POST", "/v3/users", cloud.admin.token, body=body))


def senders(cloud: Cloud, gateway: Gateway) -> dict[str, Callable[[], object]]:
    alice = cloud.alice
    identity = {"methods": ["token"], "token": {"id": alice.token}}
    scope = {"project": {"id": cloud.projects["demo"]}}
    login = {"auth": {"identity": identity, "scope": scope}}
    seed = {"credential": {"type": "cert", "user_id": alice.id, "blob": "b"}}
    # Keystone answers a path that it does not know soonest, and a long path makes the longest lines.
    long_path = "/v3" + f"/{'x' * 63}" * 8

    def sender(
        status: int, *request: str, body: Json | None = None
    ) -> Callable[[], object]:
        method, path = request
        return lambda: expect(
            status, gateway.request(method, path, alice.token, body=body)
        )

    return {
        "Login": sender(201, "POST", TOKENS, body=login),
        "Successful write": sender(201, "POST", "/v3/credentials", body=seed),
        "Refused write": sender(
            403, "DELETE", f"/v3/projects/{cloud.projects['service']}"
        ),
        "Write to an unknown 500-byte path": sender(404, "DELETE", long_path),
        "The same under /healthcheck": sender(
            200, "DELETE", f"/healthcheck{long_path}"
        ),
    }


def growth(send: Callable[[], object], file: Path) -> list[int]:
    """Bytes for each request, requests a second, and MB an hour, with two clients at once."""
    before, started = file.stat().st_size, time.perf_counter()

    def client(_: int) -> int:
        count = 0
        while time.perf_counter() < started + GROWTH_SECONDS:
            send()
            count += 1
        return count

    with ThreadPoolExecutor(2) as pool:
        count = sum(pool.map(client, range(2)))
    seconds = time.perf_counter() - started
    time.sleep(0.1)
    added = file.stat().st_size - before
    return [
        added // count,
        round(count / seconds),
        round(added / seconds * 3600 / 10**6),
    ]


def measure_growth(site: Site, cloud: Cloud, folder: Path) -> None:
    say("How fast a member can make the file grow")
    rows = []
    for name, server, options in [
        ("gunicorn", Keystone, []),
        ("uWSGI", Uwsgi, ["--processes=2"]),
    ]:
        with server(site, folder / name, options=options, settings=CACHING) as keystone:
            gateway = Gateway(
                keystone.folder, [keystone.url], {**WITH_FILE, **RECORDING}
            )
            with gateway.start():
                for request, send in senders(cloud, gateway).items():
                    runs = [
                        growth(send, keystone.folder / "audit.log") for _ in range(3)
                    ]
                    rows.append([name, request, *map(median, zip(*runs, strict=True))])
    rig.print_table(["Server", "Request", "Bytes", "A second", "MB an hour"], *rows)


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
        compare_times("logins", partial(log_in, cloud), gateways, writes)
        compare_times("writes", partial(create_user, cloud), gateways, writes)
        measure_growth(site, cloud, folder)


if __name__ == "__main__":
    main()
