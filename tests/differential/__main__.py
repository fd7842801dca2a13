"""The full matrix. Exits 1 on a leak or a difference, or if the control finds no leak."""

import argparse
import contextlib
import os
import sys
import tempfile
from pathlib import Path

from lab.keystone import Keystone, Site
from lab.mariadb import mariadb_site
from lab.process import exit_on_signals, say
from lab.servers import Apache, Uwsgi

from differential.changes import Changes
from differential.compare import CACHING, Comparison
from differential.deletions import Deletions
from differential.writes import Writes

SERVERS = ["gunicorn", "uwsgi", "apache", "mariadb", "keystone-25", "debian-keystone"]


@contextlib.contextmanager
def running(name, folder):
    data, home = folder / "site", folder / "server"
    if name == "mariadb":
        with mariadb_site(data) as site, Keystone(site, home) as keystone:
            yield keystone
        return
    pythons = {
        "debian-keystone": "/usr/bin/python3",
        "keystone-25": f"{os.environ['KEYSTONE_25']}/bin/python",
    }
    python = pythons.get(name, sys.executable)
    server = {"uwsgi": Uwsgi, "apache": Apache}.get(name, Keystone)
    prefix = "/identity" if name == "apache" else ""
    with server(Site.create(data, python), home, prefix, settings=CACHING) as keystone:
        yield keystone


def main():
    parser = argparse.ArgumentParser(prog="scripts/differential", description=__doc__)
    parser.add_argument("--server", action="append", choices=SERVERS)
    parser.add_argument("--spellings", type=int, default=3000)
    parser.add_argument("--ordinary", type=int, default=500)
    parser.add_argument("--writes", type=int, default=1000)
    parser.add_argument(
        "--deletions",
        type=int,
        default=300,
        help="also the number of other writes, and of mixed token headers",
    )
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    exit_on_signals()

    failed = False
    for name in options.server or SERVERS:
        say(f"{name}: starting Keystone and sending the requests (some minutes)")
        with tempfile.TemporaryDirectory(prefix="trustgate-") as temporary:
            folder = Path(temporary)
            with running(name, folder) as keystone:
                comparison = Comparison(keystone, folder)
                result = comparison.run(
                    options.seed,
                    options.spellings,
                    options.ordinary,
                    options.writes,
                    options.deletions,
                )
        print(
            f"{name}: {result.spellings} spellings, {dict(result.direct_leaks)} leak directly, "
            f"{len(result.leaks)} through the gateway {dict(sorted(result.statuses.items()))}; "
            f"{result.exempt_reads:.0f} by the temporary exemption; "
            f"{result.lost_query_leaks} lists leak directly if the query is dropped; "
            f"{result.ordinary} ordinary requests, {len(result.differences)} differ; "
            f"{result.writes} writes, {dict(result.direct_takeovers)} stored directly, "
            f"through the gateway {dict(sorted(result.write_statuses.items()))}; "
            f"{options.deletions} deletions, {dict(result.deletions)} carried out and recorded; "
            f"{options.deletions} other writes, {dict(result.changes)} stored and recorded; "
            f"mixed token headers acted as {dict(result.callers)}; "
            f"errors through the gateway and directly: {dict(result.errors)}; "
            f"routes with secrets: {result.routes}",
            flush=True,
        )
        for finding in (result.leaks + result.differences)[:10]:
            print(f"  {finding}")
        failed |= bool(
            result.leaks
            or result.differences
            or len(result.direct_leaks) < 3
            or len(result.changes) < len(Changes.KINDS)
            or not result.exempt_reads
            or not result.lost_query_leaks
            or len(result.callers) < 2
            or len(result.deletions) < len(Deletions.KINDS)
            or len(result.direct_takeovers) < len(Writes.KINDS)
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
