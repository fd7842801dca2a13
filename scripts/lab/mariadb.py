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
    """Runs both servers for the block, as the current user."""
    need("keystone", "mariadb")
    data.mkdir(parents=True, exist_ok=True)
    site = MariaDbSite(data, database_port=free_port(), cache_port=free_port())
    with _mariadb(data, site.database_port), _memcached(data, site.cache_port):
        site.query("CREATE DATABASE keystone CHARACTER SET utf8", database=None)
        site.bootstrap()
        yield site


def _mariadb(data: Path, port: int) -> Process:
    server = debian_path("usr/sbin/mariadbd")
    options = [
        "--no-defaults",
        f"--basedir={server.parents[1]}",
        f"--datadir={data / 'mariadb'}",
        f"--user={getpass.getuser()}",
        "--innodb-log-file-size=8M",
        # A server that starts deletes the temporary tables of any other in the same folder.
        f"--tmpdir={data}",
    ]
    install = [str(debian_path("usr/bin/mariadb-install-db")), *options]
    install += ["--auth-root-authentication-method=normal", "--skip-test-db"]
    environment = os.environ | unpacked_libraries()
    subprocess.run(install, env=environment, capture_output=True, check=True)

    serve = [str(server), *options, "--bind-address=127.0.0.1", f"--port={port}"]
    # A socket's path must be short, and no test needs its data to outlast a crash.
    serve += ["--socket=socket", "--innodb-flush-log-at-trx-commit=0"]
    process = Process(serve, data / "mariadb.log", environment)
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
