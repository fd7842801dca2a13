"""What the audit file holds, and what happens when it cannot be written."""

import os
import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from lab.cloud import TOKENS
from lab.gateway import toml
from lab.process import wait_until
from support.audit import events_in
from support.checks import assert_rejection, preloading, trustgate
from support.scripted import MINE, THEIRS

SECRET = "/v3/credentials/c"
CONFIG = "/v3/domains/d/config"
# Without this, root could write to a read-only folder.
AS_ORDINARY_USER = ["setpriv", "--bounding-set=-dac_override"] * (os.geteuid() == 0)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "log").mkdir()
    return tmp_path / "log/audit.log"


@pytest.fixture
def audited(start, upstream, file, tmp_path):
    """Starts a gateway whose caller may read and change other users' items."""
    preload = preloading("sync_faults.c", tmp_path)

    def answer(call):
        call.body()
        call.reply(
            200, {"credential": {"user_id": "me" if "mine" in call.target else "you"}}
        )

    def audited(mode="enforce", **settings):
        upstream.on["other"] = answer
        rule = {"mode": mode, "exempt_user_ids": ["me"]}
        launcher = [*AS_ORDINARY_USER, *preload]
        settings.setdefault("launcher", launcher)
        return start(
            upstream,
            audit_log={"file": "log/audit.log"},
            credentials=rule,
            takeover=rule,
            **settings,
        )

    return audited


def test_the_file_has_only_events_and_standard_error_has_them_too(audited, file):
    gateway = audited()
    for target in ("/", MINE, THEIRS, SECRET):
        gateway.get(target, "t")
    gateway.signal(signal.SIGTERM)
    assert gateway.process.child.wait(20) == 0
    events = events_in(file)
    assert [event.get("outcome", event["message"]) for event in events] == [
        "listening",
        "rules in force",
        "refused",
        "shown",
        "stopped",
    ]
    assert events == [line for line in gateway.lines() if "seq" in line]
    assert len(gateway.lines(message="request")) == 4
    assert file.stat().st_mode & 0o777 == 0o600
    for event in events[:2]:
        assert (event["host"], event["listen"]) == (
            socket.gethostname(),
            gateway.authority,
        )

    audited().get(THEIRS, "t")
    assert events_in(file)[:5] == events


def test_the_file_is_json_whatever_the_log_format(audited, file):
    gateway = audited(server={"log_format": "text"})
    gateway.get(SECRET, "t")
    assert events_in(file)[-1]["shown"] == ["you"]
    wait_until(lambda: ' shown=["you"] ' in gateway.log.read_text(), "the text line")


def test_a_deleted_file_is_replaced(audited, file):
    gateway = audited()
    gateway.get(SECRET, "t")
    file.unlink()
    assert gateway.get(SECRET, "t").status == 200
    assert [event["message"] for event in events_in(file)] == [
        "rules in force",
        "request",
    ]


def full_disk(file):
    link = file.with_name("link")
    link.symlink_to("/dev/full")
    link.rename(file)
    return "No space left on device", file.unlink


def missing_folder(file):
    moved = file.parent.rename(file.parent.with_name("moved"))
    return "No such file or directory", lambda: moved.rename(file.parent)


def read_only_folder(file):
    locked = file.parent.with_name("locked")
    locked.mkdir(0o500)
    file.parent.rename(file.parent.with_name("moved"))
    locked.rename(file.parent)
    return "Permission denied", lambda: file.parent.chmod(0o700)


def failing_sync(file):
    switch = file.parents[1] / "sync-fails"
    switch.touch()
    return "cannot sync the file: Input/output error", switch.unlink


def stalled_disk(file):
    switch = file.parents[1] / "sync-stalls"
    switch.touch()
    return "has not finished within 5 s", switch.unlink


@pytest.mark.parametrize(("mode", "status"), [("enforce", 503), ("audit", 200)])
@pytest.mark.parametrize(
    "fault", [full_disk, missing_folder, read_only_folder, failing_sync, stalled_disk]
)
def test_a_failure_stops_only_enforced_disclosures_and_writes_until_it_passes(
    audited, upstream, file, fault, mode, status
):
    gateway = audited(mode)
    assert gateway.get(SECRET, "t").status == 200
    cause, repair = fault(file)

    assert gateway.request("PUT", CONFIG, "t").status == status
    assert any(seen.method == "PUT" for seen in upstream.seen("other")) == (
        status == 200
    )
    reply = gateway.get(SECRET, "t")
    assert reply.status == status
    if status == 503:
        assert_rejection(reply, 503, "must be recorded")
    assert gateway.get(THEIRS, "t").status == 403
    assert (
        gateway.get(MINE, "t").status == gateway.get(f"{SECRET}mine", "t").status == 200
    )
    assert gateway.request("POST", TOKENS, body={}).status == 201
    wait_until(
        lambda: any(
            cause in line["detail"]
            for line in gateway.lines(message="cannot write the log")
        ),
        "the error",
    )
    assert gateway.metric("log_writable") == 0
    assert gateway.metric("errors_total", reason="log_full") == 2 * (status == 503)
    assert (
        gateway.admin.get("/healthz").status
        == gateway.admin.get("/readyz").status
        == 200
    )

    repair()
    gateway.logged(message="the log is writable again")
    assert gateway.get(SECRET, "t").status == 200
    assert gateway.metric("log_writable") == 1
    outcomes = {e["seq"]: e["outcome"] for e in events_in(file) if "outcome" in e}
    during = ["refused", "refused"] if status == 503 else ["changed", "shown"]
    assert list(outcomes.values())[-4:] == [*during, "refused", "shown"]


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_only_audited_requests_wait_for_the_sync(audited, file, version):
    gateway = audited(https=True, logins={"mode": "audit"})
    gateway.get(THEIRS, "t")
    _, release = stalled_disk(file)
    with ThreadPoolExecutor() as pool:
        read = pool.submit(gateway.get, SECRET, "t", version=version)
        wait_until(lambda: events_in(file)[-1].get("shown"), "the unsynced event")
        denial = pool.submit(gateway.get, THEIRS, "t", version=version)
        for target in (MINE, f"{SECRET}mine", "/"):
            assert gateway.get(target, "t", version=version).status == 200
        assert gateway.request("POST", TOKENS, body={}, version=version).status == 201
        assert not read.done() and not denial.done()
        release()
        assert (read.result().status, denial.result().status) == (200, 403)


def test_a_disk_that_is_too_slow_for_two_writes_counts_as_unwritable(audited, file):
    gateway = audited()
    gateway.get(THEIRS, "t")
    (file.parents[1] / "sync-crawls").touch()
    with ThreadPoolExecutor() as pool:
        first = pool.submit(gateway.get, SECRET, "t")
        wait_until(lambda: events_in(file)[-1].get("shown"), "the unsynced event")
        assert gateway.get(SECRET, "t").status == 503
        first.result()
    gateway.logged(message="the log is writable again")
    assert gateway.metric("log_writable") == 0


def test_a_read_that_times_out_is_overstated_and_explained(audited, file):
    gateway = audited()
    gateway.get(THEIRS, "t")
    stalled_disk(file)
    reply = gateway.get(SECRET, "t")
    assert_rejection(reply, 503, "must be recorded")
    warning = gateway.logged(request_id=reply.header("x-openstack-request-id"))
    (event,) = gateway.lines(message="request", path=SECRET)
    assert (event["outcome"], warning["error"], warning["request_seq"]) == (
        "shown",
        "log_full",
        event["seq"],
    )


def test_a_file_that_cannot_be_opened_stops_the_start_and_fails_the_check(
    check, file, tmp_path
):
    assert "ok: the audit file" in check(audit_log={"file": file})
    assert not file.exists()
    shutil.rmtree(file.parent)
    assert f"error: audit_log.file: cannot open {file}" in check(
        audit_log={"file": file}
    )
    config = tmp_path / "start.toml"
    config.write_text(toml({"audit_log": {"file": file}}))
    done = trustgate("--config", config, "--keystone", "http://127.0.0.1:1")
    assert done.returncode == 1 and f"audit_log.file: cannot open {file}" in done.stderr


def test_another_file_needs_a_restart(audited):
    gateway = audited()
    gateway.configure({"audit_log": {"file": "other.log"}})
    gateway.reload()
    gateway.logged(section="audit_log")


def test_a_pipe_whose_reader_exits_fails_at_once(audited, file):
    os.mkfifo(file)
    with open(os.open(file, os.O_RDONLY | os.O_NONBLOCK)):
        gateway = audited()
        assert gateway.get(SECRET, "t").status == 200
    assert_rejection(gateway.get(SECRET, "t"), 503, "must be recorded")
    with open(os.open(file, os.O_RDONLY | os.O_NONBLOCK)):
        gateway.logged(message="the log is writable again")
        assert gateway.get(SECRET, "t").status == 200


def test_a_deleted_file_that_keeps_its_path_fails(audited, file):
    # As with a file that is mounted by itself, this path outlives the file's name.
    original = file.with_name("on-the-host")
    with open(original, "wb") as held:
        file.symlink_to(f"/proc/{os.getpid()}/fd/{held.fileno()}")
        gateway = audited(launcher=[])
        assert gateway.get(SECRET, "t").status == 200
        original.unlink()
        assert_rejection(gateway.get(SECRET, "t"), 503, "must be recorded")
        error = gateway.logged(message="cannot write the log")
    assert "Mount its directory" in error["detail"]
    assert gateway.metric("log_writable") == 0


def test_the_files_mode_does_not_depend_on_the_umask(start, upstream, file, check):
    file.touch(0o600)
    gateway = start(
        upstream,
        launcher=["sh", "-c", 'umask 077; exec "$@"', "sh"],
        audit_log={"file": file, "file_mode": "0640"},
    )
    rotated = file.rename(file.with_suffix(".1"))
    gateway.get(THEIRS, "t")
    assert [path.stat().st_mode & 0o777 for path in (rotated, file)] == [0o640] * 2
    for wrong in (640, "0666", "rw-"):
        report = check("--offline", audit_log={"file": file, "file_mode": wrong})
        assert 'audit_log.file_mode: expected "0600"' in report
