"""Child processes that never outlive the program that started them."""

import contextlib
import ctypes
import functools
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self, TypeVar

T = TypeVar("T")
ROOT = Path(__file__).parents[2]
PR_SET_PDEATHSIG = 1
LIBC = ctypes.CDLL(None)
# Below the ephemeral range, so that no client's socket takes one of them later.
PORTS = range(12_000, 32_000)
PORTS_IN_A_BLOCK = 250


def _own_ports() -> Iterator[int]:
    """Ports from blocks that this process has locked, so that parallel runs share none."""
    with contextlib.ExitStack() as locks:
        for first in PORTS[::PORTS_IN_A_BLOCK]:
            lock = locks.enter_context(socket.socket(socket.AF_UNIX))
            try:
                lock.bind(f"\0trustgate-lab-ports-{first}")
            except OSError:
                continue
            yield from range(first, first + PORTS_IN_A_BLOCK)


_unused_ports = _own_ports()


def free_port() -> int:
    for port in _unused_ports:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise RuntimeError("no free port")


def is_listening(port: int, host: str = "127.0.0.1") -> bool:
    with contextlib.suppress(OSError), socket.create_connection((host, port), 1):
        return True
    return False


def wait_until(probe: Callable[[], T | None], what: str, seconds: float = 30) -> T:
    deadline = time.monotonic() + seconds
    while not (result := probe()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.02)
    return result


def exit_on_signals() -> None:
    """Turns the usual signals into an exit that runs the clean-up code."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))


def say(text: str) -> None:
    print(f"==> {text}", file=sys.stderr, flush=True)


@functools.cache
def need(*tools: str) -> None:
    """Installs these tools of scripts/setup.sh, unless that has been done."""
    script = 'set -euo pipefail; source "$0"; need "$@"'
    lock = Path(os.environ["TRUSTGATE_LAB"], "need.lock")
    setup = ROOT / "scripts/setup.sh"
    subprocess.run(["flock", lock, "bash", "-c", script, setup, *tools], check=True)


def unpacked_libraries() -> dict[str, str]:
    """The environment for a program that scripts/setup.sh unpacked from Debian."""
    debs = Path(os.environ["TRUSTGATE_LAB"], "debs")
    patterns = ("usr/lib/*-linux-*", "lib/*-linux-*", "usr/lib/*-linux-*/systemd")
    folders = [str(folder) for pattern in patterns for folder in debs.glob(pattern)]
    return {"LD_LIBRARY_PATH": ":".join(folders)}


def debian_path(path: str) -> Path:
    """A file of a Debian package, whether it is installed or unpacked."""
    unpacked = Path(os.environ["TRUSTGATE_LAB"], "debs", path)
    return unpacked if unpacked.exists() else Path("/", path)


def _follow_parent() -> None:
    if sys.platform == "linux":
        LIBC.prctl(PR_SET_PDEATHSIG, signal.SIGTERM)


class Process:
    """A process group of its own, with its output in `log` or on descriptor `output`."""

    def __init__(
        self,
        command: Sequence[str | Path],
        log: Path,
        env: Mapping[str, str] | None = None,
        output: int | None = None,
        inherited: Sequence[int] = (),
    ) -> None:
        self.log = log
        with log.open("ab") as file:
            self.child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file if output is None else output,
                pass_fds=inherited,
                cwd=log.parent,
                env={**os.environ, **(env or {})},
                start_new_session=True,
                preexec_fn=_follow_parent,  # noqa: PLW1509 (one C call, no locks)
            )

    def wait_for(self, probe: Callable[[], T | None], what: str) -> T:
        def while_alive() -> T | None:
            if self.child.poll() is not None:
                log = self.log.read_text(errors="replace")[-3000:]
                raise RuntimeError(f"exited while waiting for {what}:\n{log}")
            return probe()

        return wait_until(while_alive, what, seconds=120)

    def members(self) -> list[int]:
        pid = self.child.pid
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        return [pid, *map(int, children)]

    def memory_mb(self, field: str = "VmRSS") -> float:
        """`VmRSS` is resident now, `VmHWM` the most ever. Of several, the largest."""
        statuses = (Path(f"/proc/{pid}/status").read_text() for pid in self.members())
        return max(int(s.split(f"{field}:")[1].split()[0]) for s in statuses) / 1024

    def kill(self) -> None:
        if self.child.returncode is None:
            os.killpg(self.child.pid, signal.SIGKILL)
            self.child.wait()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
