"""Instructions per request in user space, which unlike time are repeatable."""

import argparse
import shutil
import subprocess
from functools import partial
from pathlib import Path

import load
import rig
from lab.gateway import Settings

REQUESTS = 10_000
# They are all for the caller, which is the most work.
EXEMPTIONS = [
    {
        "user_id": rig.USER,
        "owner_id": f"{number:032x}",
        "rules": ["trust_list"],
        "expires": "2999-01-01T00:00:00Z",
    }
    for number in range(1000)
]


def count(work: load.Work, keep: Path | None, more: Settings | None = None) -> int:
    # For a large copy glibc uses `rep movsb`, which callgrind counts once for each byte.
    callgrind = ["env", "GLIBC_TUNABLES=glibc.cpu.x86_rep_movsb_threshold=1000000"]
    callgrind += ["valgrind", "--tool=callgrind", "--callgrind-out-file=profile"]
    with (
        rig.running_upstream(work.setup) as upstream,
        rig.running(
            partial(rig.trustgate, more=more),
            upstream,
            [*rig.ON_PROXY_CORE, *callgrind],
        ) as proxy,
    ):

        def control(action: str) -> None:
            pid = str(proxy.process.child.pid)
            subprocess.run(
                ["callgrind_control", action, pid], capture_output=True, check=True
            )

        load.wrk(proxy.port, work, 120, 1_000)
        control("--zero")
        load.wrk(proxy.port, work, 300, REQUESTS)
        control("--dump")
        profile = proxy.place.folder / "profile.1"
        if keep:
            shutil.copy(profile, keep / f"{work.name}.callgrind")
        return int(profile.read_text().split("totals:")[1].split()[0]) // REQUESTS


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="benches/run instructions", description=__doc__
    )
    parser.add_argument("--keep", type=Path, help="a folder for the profiles")
    keep = parser.parse_args().keep
    works = [load.LOGIN, load.ALLOWED, load.TEN_TRUSTS, load.REFUSED]
    rows = [[work.name, f"{count(work, keep):,}"] for work in works]
    denial = count(load.REFUSED, None, {"policy": {"temporary_exemptions": EXEMPTIONS}})
    rows.append(["The same with 1,000 temporary exemptions", f"{denial:,}"])
    rig.print_table(["Work", "Instructions per request"], *rows)


if __name__ == "__main__":
    main()
