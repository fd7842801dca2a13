"""The mock Keystone of the Rust tests, as a server."""

import functools
import json
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from lab.process import ROOT, Process, free_port, is_listening
from lab.wire import Address


@functools.cache
def _build() -> str:
    """Builds the mock unless that has been done, and gives its path."""
    cargo = ["cargo", "build", "--locked", "--example=mock-keystone"]
    command = [*cargo, "--message-format=json", "--quiet"]
    output = subprocess.check_output(command, cwd=ROOT, text=True)
    programs = (json.loads(line).get("executable") for line in output.splitlines())
    return str(next(filter(None, programs)))


class Mock(Address):
    def __init__(self, folder: Path, options: Sequence[str] = ()) -> None:
        super().__init__(free_port())
        command = [_build(), self.authority, *options]
        self.process = Process(command, folder / f"mock-{self.port}.log")
        self.process.wait_for(lambda: is_listening(self.port), "the mock to start")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
