"""A log that cannot be written shows in the metrics, and stops only what must be recorded."""

import os
import tempfile

import pytest
from lab.cloud import TOKENS
from lab.gateway import Gateway
from lab.process import wait_until
from support.audit import rotate
from support.checks import assert_rejection
from support.scripted import MINE

SECRET = "/v3/credentials/c"


@pytest.fixture
def logging_to(upstream, tmp_path, cleanup):
    def logging_to(descriptor):
        upstream.on["other"] = lambda call: call.reply(
            200, {"credential": {"user_id": "you"}}
        )
        exempt = {"mode": "enforce", "exempt_user_ids": ["me"]}
        gateway = Gateway(tmp_path, [upstream.url], {"credentials": exempt})
        cleanup.enter_context(gateway.start(output=descriptor))
        gateway.wait_ready()
        return gateway

    return logging_to


def assert_only_the_record_stops(gateway, healthz):
    wait_until(lambda: gateway.metric("log_writable") == 0, "the gauge")
    assert_rejection(gateway.get(SECRET, "t"), 503, "must be recorded")
    assert gateway.get(MINE, "t").status == 200
    assert gateway.request("POST", TOKENS, body={}).status == 201
    assert [gateway.admin.get(path).status for path in ("/healthz", "/readyz")] == [
        healthz,
        200,
    ]


def test_a_file_that_is_rotated_away_is_gone(logging_to, tmp_path):
    log = tmp_path / "rotated.log"
    with open(log, "ab") as file:
        gateway = logging_to(file.fileno())
    assert (gateway.get(SECRET, "t").status, gateway.metric("log_writable")) == (200, 1)
    rotate(tmp_path, f"{log} {{\nrotate 1\ncreate\ncompress\n}}\n")
    assert_only_the_record_stops(gateway, healthz=503)


def test_copytruncate_keeps_the_log_writable(logging_to, tmp_path):
    log = tmp_path / "rotated.log"
    with open(log, "ab") as file:
        gateway = logging_to(file.fileno())
    stanza = " {\nrotate 400\ncopytruncate\ncompress\n}\n"
    for _ in range(3):
        assert gateway.get(SECRET, "t").status == 200
        wait_until(lambda: '"shown"' in log.read_text(), "the line")
        rotate(tmp_path, f"{log}{stanza}")
    assert (gateway.metric("log_writable"), len(list(tmp_path.glob("*.gz")))) == (1, 3)


def test_a_file_that_never_had_a_name_is_not_gone(logging_to):
    with tempfile.TemporaryFile() as file:
        gateway = logging_to(file.fileno())
        wait_until(lambda: os.fstat(file.fileno()).st_size, "the first lines")
        assert (gateway.get(SECRET, "t").status, gateway.metric("log_writable")) == (
            200,
            1,
        )


def test_a_closed_pipe_is_gone(logging_to):
    reader, writer = os.pipe()
    gateway = logging_to(writer)
    os.close(reader)
    os.close(writer)
    gateway.get("/")
    assert_only_the_record_stops(gateway, healthz=503)


def test_a_full_disk_is_no_reason_to_restart(logging_to):
    with open("/dev/full", "wb") as full:
        assert_only_the_record_stops(logging_to(full.fileno()), healthz=200)


def test_a_stalled_reader_shows_until_it_reads_again(logging_to):
    reader, writer = os.pipe()
    gateway = logging_to(writer)
    with open(reader, "rb", buffering=0) as log, open(writer, "wb"):
        for _ in range(150):
            gateway.get("/long" * 100)
        wait_until(lambda: gateway.metric("log_writable") == 0, "the gauge")
        assert gateway.admin.get("/healthz").status == 200
        log.read(2**20)
        wait_until(lambda: gateway.metric("log_writable") == 1, "the gauge")
