"""Lists that are served against lists that are offered, each with a new token."""

import argparse
import asyncio
import contextlib
import gc
import itertools
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import rig
from cryptography.fernet import Fernet, MultiFernet
from lab.cloud import LIST, Cloud
from lab.keystone import Keystone, Site
from lab.mock import Mock
from lab.process import say

LOADS = (0.5, 1, 2, 5, 10)
WORKERS, CALL_SECONDS = 2, 0.05
# A list with a new token takes two calls.
MOCK_CAPACITY = WORKERS / CALL_SECONDS / 2
SECONDS, RECOVERY_SECONDS, CLIENT_TIMEOUT = 60, 10, 30
MIN_SHARE, MAX_SLOWDOWN, BURST = 0.8, 2, 2000
PROXIES = {"trustgate": rig.trustgate, "nginx with Lua": rig.lua_nginx}
PLOT = """
set terminal svg size 560,340 font "sans-serif,13" background "white"
set output "{file}"
set xlabel "Offered, as a multiple of Keystone's capacity"
set ylabel "Served, in % of Keystone's capacity"
set xrange [0:10.5]; set yrange [0:110]; set grid; set key right center
plot {lines}
"""


@dataclass
class Client:
    """Lists one user's trusts, with a token that no proxy has seen before."""

    port: int
    user_id: str
    tokens: Iterator[str]

    async def list_trusts(self) -> bool:
        request = f"GET {LIST}?trustor_user_id={self.user_id} HTTP/1.1\r\nHost: k\r\n"
        request += f"X-Auth-Token: {next(self.tokens)}\r\nConnection: close\r\n\r\n"
        with contextlib.suppress(OSError):
            async with asyncio.timeout(CLIENT_TIMEOUT):
                reader, writer = await asyncio.open_connection("127.0.0.1", self.port)
                with contextlib.closing(writer):
                    writer.write(request.encode())
                    return (await reader.read()).startswith(b"HTTP/1.1 200")
        return False

    async def seconds_for_a_list(self) -> float:
        started = time.monotonic()
        is_served = await self.list_trusts()
        return time.monotonic() - started if is_served else float("inf")


@dataclass
class Result:
    share: float
    """The lists that were served during the load, as a share of Keystone's capacity."""
    seconds_before: float
    seconds_after: float

    def is_met(self, load: float) -> bool:
        has_recovered = self.seconds_after < MAX_SLOWDOWN * self.seconds_before
        return self.share >= MIN_SHARE * min(load, 1) and has_recovered

    def cells(self) -> list[str]:
        after = f"{self.seconds_after:.2f} s".replace("inf s", "Fails")
        return [f"{self.share:.0%}", after]


async def offer(client: Client, capacity: float, load: float) -> Result:
    """Starts lists at a fixed rate, however long the earlier ones take."""
    before = await client.seconds_for_a_list()
    started, rate = time.monotonic(), capacity * load
    lists = []
    for number in range(round(rate * SECONDS)):
        await asyncio.sleep(started + number / rate - time.monotonic())
        lists.append(asyncio.create_task(client.list_trusts()))
    served = sum(task.done() and task.result() for task in lists)
    if time.monotonic() - started > SECONDS + 1:
        raise RuntimeError("this machine is too busy to offer that load")
    await asyncio.sleep(RECOVERY_SECONDS)
    after = await client.seconds_for_a_list()
    await asyncio.gather(*lists)
    return Result(served / SECONDS / capacity, before, after)


def in_front_of(port: int, upstream: rig.Server) -> rig.Server:
    """The fixed upstream's folder and certificates, with another server's port."""
    return replace(upstream, place=replace(upstream.place, port=port))


def alice_at(port: int) -> Client:
    return Client(port, "alice", (f"alice.{number}" for number in itertools.count()))


async def against_mocks(upstream: rig.Server, plot: Path | None) -> bool:
    say(f"Each load for {SECONDS} s, all at once, each with a mock of its own")
    options = [f"--workers={WORKERS}", f"--call-time={CALL_SECONDS * 1000:.0f}ms"]
    with contextlib.ExitStack() as servers:
        runs = {}
        for load, name in itertools.product(LOADS, PROXIES):
            mock = servers.enter_context(Mock(upstream.place.folder, options))
            backend = in_front_of(mock.port, upstream)
            proxy = servers.enter_context(rig.running(PROXIES[name], backend, []))
            runs[load, name] = offer(alice_at(proxy.port), MOCK_CAPACITY, load)
        results = dict(zip(runs, await asyncio.gather(*runs.values()), strict=True))

    print_results(LOADS, list(PROXIES), results)
    if plot:
        draw(results, plot)
    return all(results[load, "trustgate"].is_met(load) for load in LOADS)


def print_results(
    loads: Sequence[float], names: list[str], results: dict[tuple[float, str], Result]
) -> None:
    later = f"A list {RECOVERY_SECONDS} s later"
    head = ["Offered", *(it for name in names for it in (f"Served by {name}", later))]
    rows = [
        [f"{load}×", *(cell for name in names for cell in results[load, name].cells())]
        for load in loads
    ]
    rig.print_table(head, *rows)


def draw(results: dict[tuple[float, str], Result], file: Path) -> None:
    lines = [
        f'"-" with linespoints lw 2 pt 7 ps 0.6 title "{name}"' for name in PROXIES
    ]
    script = PLOT.format(file=file, lines=", ".join(lines))
    for name in PROXIES:
        points = (f"{load} {results[load, name].share * 100:.0f}\n" for load in LOADS)
        script += "".join(points) + "e\n"
    subprocess.run(["gnuplot"], input=script, text=True, check=True)


async def cold_burst(upstream: rig.Server) -> bool:
    # These workers clear the burst's 4,000 calls in three seconds.
    with (
        Mock(upstream.place.folder, ["--workers=32", "--call-time=24ms"]) as mock,
        rig.running(rig.trustgate, in_front_of(mock.port, upstream), []) as gateway,
    ):
        client = alice_at(gateway.port)
        served = sum(
            await asyncio.gather(*(client.list_trusts() for _ in range(BURST)))
        )
    print(f"\nA cold burst of {BURST:,} new tokens: {served:,} served")
    return served == BURST


async def measure_capacity(client: Client) -> float:
    """The lists in a second, with just enough clients to keep Keystone busy."""
    seconds, clients = 15, 6
    deadline = time.monotonic() + seconds

    async def keep_listing() -> int:
        served = 0
        while time.monotonic() < deadline:
            served += await client.list_trusts()
        return served

    return (
        sum(await asyncio.gather(*(keep_listing() for _ in range(clients)))) / seconds
    )


def copies_of(token: str, site: Site) -> Iterator[str]:
    """Encrypts a token's content again and again, which is far quicker than logging in."""
    keys = MultiFernet(
        [Fernet(file.read_bytes()) for file in (site.data / "fernet").iterdir()]
    )
    content = keys.decrypt(token + "=" * (-len(token) % 4))
    while True:
        yield keys.encrypt(content).decode().rstrip("=")


async def against_keystone(upstream: rig.Server, loads: Sequence[float]) -> bool:
    with (
        tempfile.TemporaryDirectory(prefix="trustgate-bench-") as name,
        Keystone(Site.create(Path(name, "site")), Path(name, "server")) as keystone,
        rig.running(
            rig.trustgate, in_front_of(keystone.address.port, upstream), []
        ) as gateway,
    ):
        cloud = Cloud(keystone.address)
        tokens = copies_of(cloud.alice.token, keystone.site)
        client = Client(gateway.port, cloud.alice.id, tokens)
        capacity = await measure_capacity(client)
        print(f"Keystone serves {capacity:.1f} lists a second")
        results = {
            (load, "trustgate"): await offer(client, capacity, load) for load in loads
        }
    print_results(loads, ["trustgate"], results)
    return all(result.is_met(load) for (load, _), result in results.items())


def main() -> int:
    parser = argparse.ArgumentParser(prog="benches/run overload", description=__doc__)
    parser.add_argument("--plot", type=Path, help="an SVG file for the plot")
    parser.add_argument(
        "--keystone",
        type=float,
        nargs="+",
        metavar="LOAD",
        help="these loads on a real Keystone",
    )
    options = parser.parse_args()
    # Collecting tens of thousands of clients would pause the one that is being timed.
    gc.disable()
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    with rig.running_upstream() as upstream:
        if options.keystone:
            return int(not asyncio.run(against_keystone(upstream, options.keystone)))
        is_met = asyncio.run(against_mocks(upstream, options.plot))
        return int(not (asyncio.run(cold_burst(upstream)) and is_met))


if __name__ == "__main__":
    sys.exit(main())
