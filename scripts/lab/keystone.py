"""A real Keystone, by default on SQLite."""

import contextlib
import os
import shutil
import sqlite3
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from lab.process import Process, free_port, need
from lab.wire import Address

ADMIN_PASSWORD = "admin-password"

CONFIG = """\
[database]
connection = sqlite:///{data}/keystone.db
[fernet_tokens]
key_repository = {data}/fernet
[fernet_receipts]
key_repository = {data}/fernet
[credential]
key_repository = {data}/credential
[identity]
password_hash_rounds = 4
[oslo_middleware]
enable_proxy_headers_parsing = true
[token]
expiration = {token_seconds}
# Or a worker that has just validated a token accepts it once more after its revocation.
caching = false
"""


@dataclass
class Site:
    """A database and keys, which any number of servers can share."""

    data: Path
    python: str = sys.executable
    """The interpreter whose `keystone` package is used."""

    @classmethod
    def create(cls, data: Path, python: str = sys.executable) -> Self:
        site = cls(data, python)
        site.bootstrap()
        site.query("PRAGMA journal_mode=WAL")
        return site

    def bootstrap(self) -> None:
        need("keystone")
        config = self.write_config(self.data)
        owner = [f"--keystone-user={os.getuid()}", f"--keystone-group={os.getgid()}"]
        bootstrap = [f"--bootstrap-password={ADMIN_PASSWORD}"]
        commands = [
            ["db_sync"],
            ["fernet_setup", *owner],
            ["credential_setup", *owner],
            ["bootstrap", *bootstrap, "--bootstrap-region-id=RegionOne"],
        ]
        manage = [self.python, "-c", "from keystone.cmd.manage import main; main()"]
        for command in commands:
            run = [*manage, f"--config-file={config}", *command]
            done = subprocess.run(run, capture_output=True, text=True, check=False)
            if done.returncode:
                raise RuntimeError(f"{command[0]} failed:\n{done.stderr[-3000:]}")

    def query(self, statement: str) -> list[Any]:
        """Reads the database itself, past Keystone and its caches."""
        with contextlib.closing(sqlite3.connect(self.data / "keystone.db")) as database:
            return database.execute(statement).fetchall()

    def copy_to(self, data: Path) -> Self:
        """A site of its own, for a fraction of the time that making one takes."""
        shutil.copytree(self.data, data, dirs_exist_ok=True)
        return replace(self, data=data)

    def write_config(self, folder: Path, token_seconds: int = 14_400) -> Path:
        folder.mkdir(parents=True, exist_ok=True)
        config = folder / "keystone.conf"
        config.write_text(CONFIG.format(data=self.data, token_seconds=token_seconds))
        return config


class Keystone:
    """One server for a site, under gunicorn. It notes each call that reaches it."""

    def __init__(
        self,
        site: Site,
        folder: Path,
        prefix: str = "",
        token_seconds: int = 14_400,
        address: Address | None = None,
        options: Sequence[str] = (),
        settings: str = "",
    ) -> None:
        """`options` are the server's, and `settings` are added to keystone.conf."""
        self.site, self.folder, self.prefix = site, folder, prefix
        self.options = options
        self.address = address or Address(free_port())
        self.url = self.address.url + prefix
        config = site.write_config(folder, token_seconds)
        config.write_text(config.read_text() + settings)
        # oslo's middleware looks for the file here, and not in OS_KEYSTONE_CONFIG_DIR.
        (folder / ".keystone").mkdir(exist_ok=True)
        shutil.copy(config, folder / ".keystone")
        shutil.copy(Path(__file__).with_name("keystone_wsgi.py"), folder)
        (folder / "calls.log").touch()

    def command(self) -> Sequence[str | Path]:
        gunicorn = [self.site.python, "-m", "gunicorn", "--workers=2", "--preload"]
        bind = f"--bind={self.address.authority}"
        return [*gunicorn, bind, *self.options, "keystone_wsgi"]

    def environment(self) -> Mapping[str, str]:
        return {
            "OS_KEYSTONE_CONFIG_DIR": str(self.folder),
            "SCRIPT_NAME": self.prefix,
            # gunicorn keeps a control socket under the home folder.
            "HOME": str(self.folder),
            "XDG_RUNTIME_DIR": str(self.folder),
        }

    def start(self) -> Self:
        log = self.folder / "server.log"
        self.process = Process(self.command(), log, self.environment())
        self.process.wait_for(self._answers, "Keystone to answer")
        return self

    def _answers(self) -> bool:
        with contextlib.suppress(OSError):
            return self.address.get(f"{self.prefix}/v3").status == 200
        return False

    def kill(self) -> None:
        self.process.kill()

    def calls(self) -> list[str]:
        """`METHOD path?query` of each call so far, but for health checks."""
        return (self.folder / "calls.log").read_text().splitlines()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.kill()
