"""One attempt at a time, failures as load, and checks that no passing fault changes."""

import collections
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from lab.cloud import TOKENS
from lab.process import free_port, need, unpacked_libraries, wait_until
from support.checks import assert_rejection, preloading
from support.scripted import MINE, error_body, log_in, token_body

AUTH = {"username": "u", "password": "p", "project_name": "service"}
QUICK = {"health_interval": "50ms"}


def slow(seconds, script=lambda call: call.reply(200, call.body())):
    return lambda call: (time.sleep(seconds), script(call))


def failing(status):
    return lambda call: (call.body(), call.reply(status, error_body(status)))


@pytest.fixture
def cluster(start, new_upstream):
    def cluster(count, **settings):
        nodes = [new_upstream() for _ in range(count)]
        return start(*nodes, **settings), nodes

    return cluster


def counts(nodes, kind):
    return [len(node.seen(kind)) for node in nodes]


def login(gateway):
    return gateway.request("POST", TOKENS, body={}).status


@pytest.mark.parametrize("token", [None, "t"])
def test_a_slow_request_is_sent_once_and_moves_no_traffic(cluster, token):
    gateway, nodes = cluster(3)
    for node in nodes:
        node.on["other"] = slow(1.6)
    assert gateway.get("/redirect_uri?code=once", token).status == 200
    assert sum(counts(nodes, "other")) == 1
    assert {login(gateway) for _ in range(60)} == {201}
    assert counts(nodes, "login") == [20, 20, 20]


def test_a_fast_failure_does_not_beat_a_slow_answer(cluster):
    gateway, (steady, broken) = cluster(2)
    broken.on.update(dict.fromkeys(["validate", "login", "list"], failing(500)))
    steady.on["list"] = slow(1.6, steady.on["list"])
    assert login(gateway) == 201
    assert gateway.get(MINE, "t").status == 200
    assert {login(gateway) for _ in range(5)} == {201}


@pytest.mark.parametrize(
    ("fault", "result"),
    [
        (failing(500), "error"),
        (failing(503), "error"),
        (lambda call: call.reset(), "broken"),
        (lambda call: call.send_and_close(b"SSH-2.0\r\n"), "broken"),
    ],
)
def test_a_node_that_fails_fast_gets_few_requests(cluster, fault, result):
    gateway, nodes = cluster(3)
    for node in nodes:
        node.on["login"] = slow(0.2, log_in)
    nodes[0].on["login"] = fault
    with ThreadPoolExecutor(100) as pool:
        calls = [(pool.submit(login, gateway), time.sleep(1 / 30)) for _ in range(100)]
    lost = sum(call.result() != 201 for call, _ in calls)
    assert 0 < lost < 10
    labels = {"backend": nodes[0].authority, "result": result}
    assert gateway.metric("backend_requests_total", **labels) == lost
    assert gateway.metric("backend_requests_total", result="ok") == 100 - lost


def test_a_request_that_fails_everywhere_ejects_nobody(cluster):
    gateway, nodes = cluster(3)
    for node in nodes:
        node.on["other"] = failing(500)
    assert {gateway.get("/crash").status for _ in range(30)} == {500}
    assert {login(gateway) for _ in range(30)} == {201}
    assert counts(nodes, "other") == counts(nodes, "login") == [10, 10, 10]
    assert gateway.metric("backend_healthy") == 3


def test_a_node_gets_its_share_again_after_a_passing_failure(cluster):
    gateway, (flaky, _) = cluster(2)
    flaky.on["login"] = failing(500)
    assert [login(gateway) for _ in range(4)] == [500, 201, 201, 201]
    flaky.on["login"] = log_in
    wait_until(lambda: login(gateway) and len(flaky.seen("login")) > 3, "its share")


@pytest.mark.parametrize(("token", "moves"), [(None, False), ("t", True)])
def test_only_a_read_with_a_token_leaves_a_node_that_turns_unhealthy(
    cluster, token, moves
):
    gateway, (drained, other) = cluster(2, keystone=QUICK)
    is_closed = []

    def drain_meanwhile(call):
        drained.on["health"] = lambda call: call.reply(503)
        call.connection.settimeout(3)
        try:
            is_closed.append(call.connection.recv(1) == b"")
        except TimeoutError:
            call.reply()

    drained.on["other"] = drain_meanwhile
    assert gateway.get("/once", token).status == 200
    if moves:
        wait_until(lambda: is_closed, "the first connection's end")
    assert (len(other.seen("other")), is_closed) == ((1, [True]) if moves else (0, []))


@pytest.mark.parametrize("count", [1, 5])
def test_a_read_whose_connection_breaks_is_sent_again_at_most_twice(cluster, count):
    gateway, nodes = cluster(count)
    for node in nodes:
        node.on["other"] = lambda call: call.reset()
    assert_rejection(gateway.get("/crash"), 502)
    assert sum(counts(nodes, "other")) == 3


@pytest.mark.parametrize(
    "answer", [slow(3, failing(401)), failing(500), slow(0, lambda call: call.reset())]
)
def test_the_accounts_login_is_tried_once(cluster, answer):
    gateway, nodes = cluster(3, auth=AUTH)
    for node in nodes:
        node.on["login"] = answer
    assert_rejection(gateway.get(MINE, "t"), 503)
    assert sum(counts(nodes, "login")) == 1


def test_the_old_token_serves_while_its_renewal_hangs(start, upstream, clock):
    body = token_body(issued_at="2998-12-31T23:55:00Z")
    upstream.on["login"] = lambda call: call.reply(
        201, body, [("X-Subject-Token", "old")]
    )
    gateway = start(upstream, auth=AUTH, launcher=clock.launcher)
    assert gateway.get(MINE, "first").status == 200
    upstream.on["login"] = lambda call: call.hang()
    clock.advance(240)
    assert [gateway.get(MINE, f"t{n}").status for n in range(5)] == [200] * 5
    assert len(upstream.seen("login")) == 2


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    "fault", [lambda call: call.reset(), failing(500), lambda call: call.hang()]
)
def test_a_passing_fault_does_not_switch_draining_off(cluster, fault, count):
    gateway, nodes = cluster(count, keystone={**QUICK, "response_timeout": "2s"})
    for node in nodes:
        node.on["other"] = lambda call: call.reply(200, {"version": {"id": "v3.14"}})
        script = collections.deque([fault])
        node.on["health"] = lambda call, script=script: (
            script.pop()(call) if script else call.reply(503)
        )
    gateway.wait_ready(503)
    assert gateway.lines(level="ERROR") == []
    for node in nodes:
        assert {r.headers["X-Forwarded-Proto"] for r in node.seen("health")} == {
            "probe"
        }


def test_a_check_that_is_never_answered_is_closed_and_fails_its_node(start, upstream):
    gateway = start(upstream, keystone={**QUICK, "response_timeout": "1s"})
    gateway.wait_ready()
    closed = []
    wait_for_the_end = lambda call: closed.append(call.connection.recv(1))
    upstream.on["health"] = upstream.on["other"] = wait_for_the_end
    gateway.wait_ready(503)
    wait_until(lambda: closed[:3] == [b""] * 3, "the three requests to be closed")


def test_a_node_that_is_still_loading_gets_nothing(start, new_upstream):
    loading, ready = new_upstream(), new_upstream()
    loading.on["health"] = lambda call: (call.hang(), call.reply())
    gateway = start(loading, ready, checked=False)
    gateway.wait_ready()
    assert {login(gateway) for _ in range(6)} == {201}
    assert loading.seen("login") == []
    loading.released.set()
    wait_until(lambda: login(gateway) and loading.seen("login"), "its first log-in")


def test_a_name_that_is_never_resolved_holds_up_nothing_else(start, upstream, tmp_path):
    # Reading a FIFO that nobody writes to blocks the resolver.
    need("nss-wrapper")
    os.mkfifo(tmp_path / "hosts")
    variables = {
        "LD_PRELOAD": "libnss_wrapper.so",
        "NSS_WRAPPER_HOSTS": tmp_path / "hosts",
    }
    variables |= unpacked_libraries()
    launcher = ["env", *(f"{key}={value}" for key, value in variables.items())]
    url = f"http://keystone.test:{free_port()}"
    gateway = start(url, upstream, launcher=launcher, checked=False)
    assert gateway.get("/").status == 200


def test_a_resolver_that_answers_after_five_seconds_is_heard(start, upstream, tmp_path):
    launcher = preloading("slow_resolver.c", tmp_path)
    url = f"http://keystone.test:{upstream.port}"
    gateway = start(url, launcher=launcher, checked=False)
    gateway.wait_ready()
    assert gateway.lines(message="cannot resolve the host name") == []
