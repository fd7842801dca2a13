"""Instructions per request in user space, which unlike time are repeatable."""

import argparse
import shutil
import subprocess
from pathlib import Path

import rig

REQUESTS = 10_000


def count(
    command: rig.Command, work: rig.Work, upstream: int, keep: Path | None
) -> int:
    callgrind = ["valgrind", "--tool=callgrind", "--callgrind-out-file=profile"]
    with rig.running(command, upstream, [*rig.ON_PROXY_CORE, *callgrind]) as proxy:

        def control(action: str) -> None:
            pid = str(proxy.process.child.pid)
            subprocess.run(
                ["callgrind_control", action, pid], capture_output=True, check=True
            )

        rig.wrk(proxy.port, work, 1, 120, 1_000)
        control("--zero")
        rig.wrk(proxy.port, work, 1, 300, REQUESTS)
        control("--dump")
        profile = proxy.folder / "profile.1"
        if keep:
            shutil.copy(profile, keep / f"{command.__name__}-{work.name}.callgrind")
        return int(profile.read_text().split("totals:")[1].split()[0]) // REQUESTS


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="benches/run instructions", description=__doc__
    )
    parser.add_argument("--keep", type=Path, help="a folder for the profiles")
    keep = parser.parse_args().keep
    runs: list[tuple[rig.Command, rig.Work]] = [
        (rig.bare_pingora, rig.UNGUARDED),
        *((rig.trustgate, work) for work in (rig.UNGUARDED, rig.ALLOWED, rig.REFUSED)),
    ]
    with rig.running_upstream() as upstream:
        rows = [
            [
                command.__name__,
                work.name,
                f"{count(command, work, upstream.port, keep):,}",
            ]
            for command, work in runs
        ]
    rig.print_table(["Proxy", "Work", "Instructions per request"], *rows)


if __name__ == "__main__":
    main()
