"""Keystone's storage as real clouds have it: MariaDB, where ids compare loosely, and memcached."""

import contextlib
import getpass
import importlib
import os
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lab.keystone import Site
from lab.process import (
    Process,
    debian_path,
    free_port,
    is_listening,
    need,
    unpacked_libraries,
)

STORAGE = """\
[database]
connection = mysql+pymysql://root@127.0.0.1:{database_port}/keystone
[cache]
enabled = true
backend = dogpile.cache.pymemcache
memcache_servers = 127.0.0.1:{cache_port}
"""
# It has no type annotations.
pymysql = importlib.import_module("pymysql")


@dataclass(kw_only=True)
class MariaDbSite(Site):
    database_port: int
    cache_port: int

    def write_config(self, folder: Path, token_seconds: int = 14_400) -> Path:
        config = super().write_config(folder, token_seconds)
        config.write_text(config.read_text() + STORAGE.format_map(vars(self)))
        return config

    def query(self, statement: str, database: str | None = "keystone") -> list[Any]:
        server = {"host": "127.0.0.1", "port": self.database_port, "user": "root"}
        with pymysql.connect(
            **server, database=database, ssl_disabled=True
        ) as connection:
            cursor = connection.cursor()
            cursor.execute(statement)
            return list(cursor.fetchall())


@contextlib.contextmanager
def mariadb_site(data: Path) -> Iterator[MariaDbSite]:
    """Runs both servers for the block, as the current user.

    The site in `data` is made unless it is there, for example as a copy of a stopped one.
    """
    need("keystone", "mariadb")
    is_new = not data.exists()
    if is_new:
        _install_mariadb(data)
    site = MariaDbSite(data, database_port=free_port(), cache_port=free_port())
    with (
        _mariadb(data, site.database_port) as database,
        _memcached(data, site.cache_port),
    ):
        if is_new:
            site.query("CREATE DATABASE keystone CHARACTER SET utf8", database=None)
            site.bootstrap()
        yield site
        database.child.terminate()
        database.child.wait(60)


def _options(data: Path) -> list[str]:
    return [
        "--no-defaults",
        f"--basedir={debian_path('usr/sbin/mariadbd').parents[1]}",
        f"--datadir={data / 'mariadb'}",
        f"--user={getpass.getuser()}",
        "--innodb-log-file-size=8M",
        # A server that starts deletes the temporary tables of any other in the same folder.
        f"--tmpdir={data}",
    ]


def _install_mariadb(data: Path) -> None:
    data.mkdir(parents=True)
    install = [str(debian_path("usr/bin/mariadb-install-db")), *_options(data)]
    install += ["--auth-root-authentication-method=normal", "--skip-test-db"]
    environment = os.environ | unpacked_libraries()
    subprocess.run(install, env=environment, capture_output=True, check=True)


def _mariadb(data: Path, port: int) -> Process:
    serve = [str(debian_path("usr/sbin/mariadbd")), *_options(data)]
    serve += ["--bind-address=127.0.0.1", f"--port={port}"]
    # A socket's path must be short, and no test needs its data to outlast a crash.
    serve += ["--socket=socket", "--innodb-flush-log-at-trx-commit=0"]
    process = Process(serve, data / "mariadb.log", unpacked_libraries())
    process.wait_for(lambda: is_listening(port), "MariaDB to listen")
    return process


def _memcached(data: Path, port: int) -> Process:
    command = [
        str(debian_path("usr/bin/memcached")),
        "-l",
        "127.0.0.1",
        "-p",
        str(port),
    ]
    command += ["-u", getpass.getuser()]
    process = Process(command, data / "memcached.log", unpacked_libraries())
    process.wait_for(lambda: is_listening(port), "memcached to listen")
    return process
