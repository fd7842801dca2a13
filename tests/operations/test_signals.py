"""Stopping and reloading."""

import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from lab.process import is_listening, wait_until
from lab.wire import Http1, Http2, head
from support.checks import presents
from support.scripted import THEIRS, when_released

FIELDS = [("Host", "k"), ("X-Auth-Token", "t")]
PATIENT = {"drain_timeout": "1h", "idle_timeout": "1h", "head_timeout": "1h"}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGQUIT])
def test_idle_connections_do_not_delay_the_exit(start, upstream, number):
    gateway = start(upstream, https=True, server=PATIENT)
    with Http1(gateway) as used, Http1(gateway), Http2(gateway), gateway.connect("h2"):
        used.send(head("GET", "/", FIELDS))
        used.reply()
        gateway.signal(number)
        assert gateway.process.child.wait(20) == 0
    assert gateway.lines()[-1]["message"] == "stopped"


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_sigterm_finishes_the_requests_under_way(start, upstream, version):

    upstream.on["other"] = when_released(lambda call: call.reply(200, b"finished"))
    gateway = start(upstream, https=True, server=PATIENT)
    gateway.wait_ready()
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(gateway.get, "/slow", version=version)
        wait_until(lambda: upstream.seen("other"), "the request")
        gateway.signal(signal.SIGTERM)
        wait_until(lambda: not is_listening(gateway.port), "the listener to close")
        assert gateway.admin.get("/readyz").status == 503
        assert gateway.admin.get("/healthz").status == 200
        upstream.released.set()
        assert slow.result().body == b"finished"
    assert gateway.process.child.wait(20) == 0
    assert gateway.lines(path="/slow", status=200)


def test_during_the_delay_requests_are_served_and_told_to_close(start, upstream):
    gateway = start(upstream, server={"drain_delay": "1h"})
    gateway.wait_ready()
    gateway.signal(signal.SIGTERM)
    gateway.wait_ready(503)
    for target, status in [("/", 200), (THEIRS, 403)]:
        reply = gateway.get(target, "t")
        assert (reply.status, reply.header("Connection")) == (status, "close")


def test_the_deadline_ends_a_request_that_never_does(start, upstream):
    upstream.on["other"] = lambda call: call.hang()
    gateway = start(upstream, server={"drain_delay": "0s", "drain_timeout": "300ms"})
    with Http1(gateway) as connection:
        connection.send(head("GET", "/", FIELDS))
        wait_until(lambda: upstream.seen("other"), "the request")
        gateway.signal(signal.SIGTERM)
        assert gateway.process.child.wait(20) == 0
    assert gateway.lines(message="stopped at the deadline", connections=1)


def test_sighup_reloads_policy_and_certificate_on_open_connections(
    start, upstream, authority
):
    gateway = start(upstream, https=True)
    renewed = authority.issue()
    with Http1(gateway) as connection:
        connection.send(head("GET", THEIRS, FIELDS))
        assert connection.reply().status == 403
        assert not presents(gateway, renewed)

        gateway.configure({"policy": {"exempt_user_ids": ["me"]}, "tls": renewed})
        gateway.reload()
        connection.send(head("GET", THEIRS, FIELDS))
        assert connection.reply().status == 200
        assert presents(gateway, renewed)
    assert len(upstream.seen("validate")) == 1
    gateway.logged(message="reloaded")
    assert gateway.lines(level="WARN") == []


@pytest.mark.parametrize("key", ["policy.mode", "server.tls.key_file"])
def test_a_bad_file_keeps_all_the_old_settings(start, upstream, authority, key):
    gateway = start(upstream, https=True)
    old, renewed = dict(gateway.settings["tls"]), authority.issue()
    gateway.configure({"policy": {"exempt_user_ids": ["me"]}, "tls": renewed})
    if key == "policy.mode":
        gateway.configure({"policy": {"mode": "sometimes"}})
    else:
        gateway.configure({"tls": {"key_file": old["key_file"]}})
    gateway.reload()
    assert key in gateway.logged(level="ERROR")["detail"]
    assert gateway.get(THEIRS, "t").status == 403
    assert presents(gateway, old)


def test_a_change_that_needs_a_restart_is_named(start, upstream):
    gateway = start(upstream)
    gateway.configure({"cache": {"ttl": "1s"}})
    gateway.reload()
    assert gateway.logged(level="WARN")["section"] == "cache"


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGUSR2])
def test_log_rotations_signals_are_ignored(start, upstream, number):
    gateway = start(upstream)
    gateway.signal(number)
    gateway.reload()
    assert gateway.get("/").status == 200
