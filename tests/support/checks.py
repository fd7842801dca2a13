"""Assertions and small helpers that many tests share."""

import contextlib
import json
import os
import platform
import re
import signal
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier, Event

from lab.process import debian_path, need, unpacked_libraries
from lab.wire import Http1, head

ROOT = Path(__file__).parents[2]
VALIDATION = "GET /v3/auth/tokens?nocatalog"
REQUEST_ID = re.compile(r"req-[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


def assert_rejection(reply, status, words=""):
    """`reply` is the gateway's own, in the shape of Keystone's."""
    assert reply.status == status, reply
    assert reply.header("Server") is None, "this reply is Keystone's"
    error = reply.json()["error"]
    assert sorted(error) == ["code", "message", "title"]
    assert error["code"] == status
    assert words in error["message"]
    assert reply.all("Content-Type") == ["application/json"]
    assert reply.all("Content-Length") == [str(len(reply.body))]
    (vary,) = reply.all("Vary")
    assert vary.split(", ")[0] == "X-Auth-Token"
    assert reply.header("Date").endswith(" GMT")
    assert REQUEST_ID.fullmatch(reply.header("x-openstack-request-id"))
    assert bool(reply.header("Retry-After")) == (status == 503)
    assert bool(reply.header("Allow")) == (status == 405)
    assert bool(reply.header("WWW-Authenticate")) == (status == 401)


def assert_no_panic(gateway):
    _, panicked, message = gateway.log.read_text().partition("panicked")
    assert not panicked, message[:500]


def presents(gateway, files):
    """Whether the gateway's listener has the certificate in `files`."""
    with gateway.connect() as connection:
        presented = connection.getpeercert(binary_form=True)
    return presented == ssl.PEM_cert_to_DER_cert(files["cert_file"].read_text())


def line_of(gateway, reply):
    """Waits for the log line of the request that got `reply`."""
    return gateway.logged(request_id=reply.header("x-openstack-request-id"))


def fake_clock(time=None, **settings):
    """A launcher with these settings of libfaketime."""
    need("faketime")
    triplet = f"{platform.machine()}-linux-gnu"
    library = debian_path(f"usr/lib/{triplet}/faketime/libfaketimeMT.so.1")
    variables = [f"FAKETIME_{name}={value}" for name, value in settings.items()]
    variables += [f"FAKETIME={time}"] * bool(time)
    return ["env", "TZ=UTC", f"LD_PRELOAD={library}", *variables]


class Clock:
    """The clock of a gateway that is started with `launcher`. A test can set it forward."""

    def __init__(self, file):
        self.file, self.offset = file, 0
        self.launcher = fake_clock(TIMESTAMP_FILE=file, NO_CACHE=1)
        self.advance(0)

    def advance(self, seconds):
        self.offset += seconds
        new = self.file.with_suffix(".new")
        new.write_text(f"+{self.offset}")
        new.rename(self.file)


def preloading(source, folder):
    """A launcher that preloads this C file of tests/support."""
    library = folder / f"{source}.so"
    built = run(
        "cc", "-shared", "-fPIC", "-o", library, ROOT / "tests/support" / source
    )
    assert built.returncode == 0, built.stderr
    return ["env", f"LD_PRELOAD={library}"]


def faster_clock(times):
    """A launcher under which the gateway's time passes so many times as fast."""
    return fake_clock(f"+0 x{times}")


@contextlib.contextmanager
def calls_to(keystone):
    """Gives a list that, after the block, holds the calls that reached Keystone in it."""
    before, calls = len(keystone.calls()), []
    yield calls
    calls += keystone.calls()[before:]


def flood(gateway, target, fields, count, method="GET"):
    """Sends the same request `count` times, a hundred at once, and gives the statuses."""
    statuses = set()
    with Http1(gateway) as client:
        for _ in range(count // 100):
            client.send(head(method, target, [("Host", "k"), *fields]) * 100)
            statuses |= {client.reply().status for _ in range(100)}
    return statuses


def stop(gateway):
    gateway.signal(signal.SIGTERM)
    assert gateway.process.child.wait(30) == 0


def at_once(count, function):
    barrier = Barrier(count)

    def run(index):
        barrier.wait()
        return function(index)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, range(count)))


@contextlib.contextmanager
def traffic(*senders):
    """Calls each sender in a loop during the block, and gives the list of results."""
    results, done = [], Event()

    def loop(send):
        for _ in range(20_000):
            results.append(send())
            if done.wait(0.005):
                return

    with ThreadPoolExecutor(len(senders)) as pool:
        loops = [pool.submit(loop, send) for send in senders]
        try:
            yield results
        finally:
            done.set()
        for finished in loops:
            finished.result()


def run(*command, env=None, timeout=120, **options):
    return subprocess.run(
        command,
        env={**os.environ, **unpacked_libraries(), **(env or {})},
        capture_output=True,
        text=True,
        check=False,
        timeout=timeout,
        **options,
    )


def trustgate(*arguments, **options):
    return run(os.environ["TRUSTGATE"], *arguments, **options)


def report_rows(log, *flags, kind="events", **options):
    done = trustgate("report", kind, log, "--format=json", *flags, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def edited(name, replacements):
    """Returns a file of conf/ with these replacements, each of which must apply."""
    text = (ROOT / "conf" / name).read_text()
    for old, new in replacements.items():
        assert old in text
        text = text.replace(old, str(new))
    return text
