"""Runs the built gateway and reads its log and metrics."""

import json
import os
import signal
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lab.process import Process, free_port, is_listening, wait_until
from lab.wire import Address

Settings = Mapping[str, Mapping[str, Any]]
FURTHER_RULES = ("single_trust", "credentials", "takeover")
RECORD_ONLY = ("changes", "logins")
RECORDING: Settings = {rule: {"mode": "audit"} for rule in RECORD_ONLY}


def _toml_value(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = (f"{key} = {_toml_value(item)}" for key, item in value.items())
        return "{" + ", ".join(pairs) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml_value, value)) + "]"
    return json.dumps(value, default=str)


def toml(settings: Settings) -> str:
    """A section goes where it belongs, as `tls` goes under `server`."""
    names = {"tls": "server.tls", "auth": "keystone.auth"}
    names |= {rule: f"policy.{rule}" for rule in FURTHER_RULES + RECORD_ONLY}
    lines = []
    for section, values in settings.items():
        lines.append(f"[{names.get(section, section)}]")
        lines += [f"{key} = {_toml_value(v)}" for key, v in values.items()]
    return "\n".join(lines) + "\n"


class Gateway(Address):
    def __init__(
        self,
        folder: Path,
        urls: Sequence[str],
        settings: Settings | None = None,
        ca_file: Path | None = None,
        host: str = "127.0.0.1",
    ) -> None:
        super().__init__(free_port(), host, ca_file)
        self.admin = Address(free_port())
        self.config = folder / f"gateway-{self.port}.toml"
        self.log = self.config.with_suffix(".log")
        self.settings: dict[str, dict[str, Any]] = {
            "server": {"listen": self.authority, "admin_listen": self.admin.authority},
            "keystone": {"urls": list(urls)},
        }
        self.configure(settings or {})

    def configure(self, settings: Settings) -> None:
        for section, values in settings.items():
            self.settings.setdefault(section, {}).update(values)
        self.config.write_text(toml(self.settings))

    def start(
        self,
        launcher: Sequence[str] = (),
        output: int | None = None,
        inherited: Sequence[int] = (),
    ) -> Process:
        command = [*launcher, os.environ["TRUSTGATE"], "--config", str(self.config)]
        self.process = Process(command, self.log, output=output, inherited=inherited)
        self.process.wait_for(self._is_up, "the gateway to start")
        return self.process

    def _is_up(self) -> bool:
        return is_listening(self.admin.port, self.admin.host) and bool(
            self.admin.get("/healthz").body
        )

    def wait_ready(self, status: int = 200) -> None:
        what = f"/readyz to give {status}"
        wait_until(lambda: self.admin.get("/readyz").status == status, what)

    def wait_checked(self) -> None:
        """Waits for each backend's first check. `/readyz` waits for only one to pass."""

        def checked() -> float:
            failed = self.log.read_bytes().count(b"backend is unhealthy")
            return failed + self.metric("backend_healthy")

        count = len(self.settings["keystone"]["urls"])
        self.process.wait_for(lambda: checked() >= count, "the first health checks")

    def signal(self, number: int) -> None:
        self.process.child.send_signal(number)

    def reload(self) -> None:
        """Sends SIGHUP and waits for its outcome, good or bad."""
        before = self.metric("reloads_total")
        self.signal(signal.SIGHUP)
        wait_until(lambda: self.metric("reloads_total") > before, "the reload")

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the series of `trustgate_<name>` that have these labels."""
        total = 0.0
        for line in self.admin.get("/metrics").body.decode().splitlines():
            series, _, value = line.rpartition(" ")
            has_labels = all(f'{key}="{v}"' in series for key, v in labels.items())
            if series.split("{")[0] == f"trustgate_{name}" and has_labels:
                total += float(value)
        return total

    def series(self) -> set[str]:
        lines = self.admin.get("/metrics").body.decode().splitlines()
        return {line.rpartition(" ")[0] for line in lines if not line.startswith("#")}

    def lines(self, **fields: object) -> list[dict[str, Any]]:
        """The complete log lines so far that have these fields."""
        lines = map(json.loads, self.log.read_bytes().split(b"\n")[:-1])
        return [line for line in lines if fields.items() <= line.items()]

    def logged(self, **fields: object) -> dict[str, Any]:
        """Waits for a log line that has these fields."""
        return wait_until(lambda: self.lines(**fields), f"a log line {fields}", 10)[-1]
