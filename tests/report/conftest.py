"""Runs `trustgate report` on a log that is given as lines or as bytes."""

import json
import os
import re

import pytest
from support.checks import fake_clock, run

ANY = object()


@pytest.fixture
def report(tmp_path):
    def report(log, *flags, kind="access", status=0, now="2026-12-20 12:00:00"):
        file = tmp_path / "log"
        file.write_bytes(
            log if isinstance(log, bytes) else "\n".join([*log, ""]).encode()
        )
        done = run(
            *fake_clock(f"@{now}"),
            os.environ["TRUSTGATE"],
            "report",
            kind,
            file,
            *flags,
        )
        assert status in (done.returncode, ANY), done.stderr
        return done

    return report


@pytest.fixture
def rows(report):
    def rows(log, *flags, keys=("owner", "outcome"), **options):
        found = json.loads(report(log, "--format=json", *flags, **options).stdout)
        return [tuple(row[key] for key in keys) for row in found]

    return rows


@pytest.fixture
def verdict(report):
    """The block below the table, after checking that the other formats and --strict agree with it."""

    def verdict(log, *flags, **options):
        done = report(log, *flags, status=ANY, **options)
        answer, _, block = done.stdout.rpartition("\n\n")
        has_losses = re.search(r"Unreadable: |missing from .* between ", block)
        assert done.returncode == (3 if has_losses else 0)
        is_complete = block.startswith("Complete\n")
        assert is_complete or block.startswith("Incomplete\n")
        assert is_complete or not any(
            words in answer for words in ("No recorded event", "Nothing that")
        )
        strict = report(
            log,
            *flags,
            "--strict",
            "--format=json",
            status=0 if is_complete else 3,
            **options,
        )
        assert strict.stderr.endswith(block) and isinstance(
            json.loads(strict.stdout), list
        )
        return block

    return verdict
