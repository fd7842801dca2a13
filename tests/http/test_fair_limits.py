"""When something runs short, the address that holds the most gives way."""

import json
import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from lab.cloud import TOKENS
from lab.crowd import LARGE, STATES, crowd
from lab.process import wait_until
from lab.wire import Http1, head
from support.checks import assert_rejection
from support.scripted import MINE, validate

HOST = ("Host", "k")
GREEDY, OTHER = "127.0.0.2", "127.0.0.3"
PATIENT = {"head_timeout": "1h", "body_timeout": "1h", "send_timeout": "1h"}
# In these, each connection would take hundreds of kilobytes. The allocator keeps such buffers for a
# second after they are freed.
HEAVY = [
    "in a 1 MB body",
    "merging lists",
    "HTTP/2, in a head",
    "HTTP/2, in a PUSH_PROMISE",
    "HTTP/2, after 4,000 small frames",
    "HTTP/2, after 5 sets of trailers",
]
STALLED = [HOST, ("Content-Length", "9")]


def connections(gateway, count):
    wait_until(lambda: gateway.metric("connections") == count, f"{count} connections")


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_connections_are_shared(start, upstream, cleanup, version):
    gateway = start(upstream, https=True, server={**PATIENT, "max_connections": 20})
    held = [cleanup.enter_context(Http1(gateway, GREEDY)) for _ in range(20)]
    for connection in held:
        connection.send(head("POST", "/", STALLED))
    connections(gateway, 20)
    assert gateway.metric("shed_total") == 0

    assert_rejection(gateway.get("/", source=GREEDY, version=version), 503, "the most")
    assert gateway.get("/", source=OTHER, version=version).status == 200
    assert_rejection(held[-1].reply(), 503)
    held[0].send(b"123456789")
    assert held[0].reply().status == 200
    assert gateway.metric("shed_total", resource="connections") == 2
    assert gateway.metric("errors_total", reason="overloaded") == 2


def test_behind_a_trusted_proxy_the_client_gives_way(start, upstream, cleanup):
    limits = {"max_connections": 10, "trusted_proxies": ["127.0.0.1"]}
    gateway = start(upstream, server={**PATIENT, **limits})
    greedy = [f"2001:db8::{number}" for number in range(1, 7)]
    held = {}
    for client in [*greedy, *(f"192.0.2.{number}" for number in range(1, 5))]:
        held[client] = connection = cleanup.enter_context(Http1(gateway))
        fields = [*STALLED, ("X-Forwarded-For", client), ("Expect", "100-continue")]
        connection.send(head("POST", "/", fields))
        assert connection.reader.peek().startswith(b"HTTP/1.1 100 ")
    assert gateway.get("/", headers={"X-Forwarded-For": "192.0.2.9"}).status == 200
    assert_rejection(held[greedy[-1]].reply(), 503)
    assert gateway.logged(error="overloaded")["client"] == greedy[-1]


def test_too_few_descriptors_lower_the_limit(start, upstream, cleanup):
    launcher = ["sh", "-c", 'ulimit -n 400; exec "$@"', "sh"]
    gateway = start(upstream, launcher=launcher, server=PATIENT)
    assert gateway.logged(level="WARN")["limit"] == 200
    cleanup.enter_context(crowd(gateway, STATES[0], 500, GREEDY))
    connections(gateway, 200)
    assert gateway.get("/", source=OTHER).status == 200


@pytest.mark.parametrize("state", STATES, ids=lambda state: state.name)
def test_memory_is_bounded_and_shared(start, upstream, state):
    trusts = [{"id": f"{number:032}", "rest": "x" * 600} for number in range(1500)]
    trusts, large = json.dumps({"trusts": trusts}).encode(), bytes(6 * 2**20)
    upstream.on["list"] = lambda call: call.reply(200, trusts.ljust(3 * 2**20))
    upstream.on["other"] = lambda call: call.reply(200, large * (call.target == LARGE))
    gateway = start(
        upstream,
        https=True,
        server={**PATIENT, "max_buffered_bytes": 4 * 2**20, "threads": 1},
        policy={"unfiltered": "own"},
    )
    assert gateway.get("/", version="2").status == 200
    before = gateway.process.memory_mb("VmHWM")
    with crowd(gateway, state, 400, GREEDY):
        wait_until(lambda: gateway.metric("shed_total", resource="memory"), "shedding")
        assert gateway.request("POST", TOKENS, body={}, source=OTHER).status == 201
        # The limit, and what the shed connections take until they have their 503.
        most = 75 if state.name in HEAVY else 20
        assert gateway.process.memory_mb("VmHWM") - before < most


def test_introspections_are_shared_and_served_in_turn(start, upstream):
    arrived, answers = queue.Queue(), threading.Semaphore(0)

    def one_by_one(call):
        arrived.put(call.headers["X-Subject-Token"])
        assert answers.acquire(timeout=60)
        validate(call)

    upstream.on["validate"] = one_by_one
    caps = {"max_introspections": 8, "max_concurrent_introspections": 1}
    gateway = start(
        upstream,
        keystone={**caps, "introspection_timeout": "1h"},
        server={"threads": 1},
    )
    with ThreadPoolExecutor(9) as pool:

        def ask(token, source):
            before = gateway.metric("cache_misses_total")
            call = pool.submit(gateway.get, MINE, token, source=source)
            wait_until(lambda: gateway.metric("cache_misses_total") > before, "it")
            return call

        made_up = [ask(f"bad-{number}", GREEDY) for number in range(8)]
        real = ask("real", OTHER)
        assert_rejection(made_up[-1].result(), 503, "Too many")
        answers.release(8)
        assert real.result().status == 200
        assert [call.result().status for call in made_up[:-1]] == [401] * 7
    assert [arrived.get() for _ in range(4)] == ["bad-0", "bad-1", "real", "bad-2"]
    assert gateway.metric("shed_total", resource="introspections") == 1


def few_in(words, start, upstream, megabytes=16):
    """A gateway, and so few connections in a state that they would fit if they cost only their base."""
    (state,) = (state for state in STATES if words in state.name)
    gateway = start(
        upstream,
        https=True,
        server={**PATIENT, "max_buffered_bytes": megabytes * 2**20},
    )
    assert gateway.get("/", version="2").status == 200
    return gateway, crowd(gateway, state, 60, GREEDY)


@pytest.mark.parametrize("words", ["in a head", "PUSH_PROMISE", "small frames"])
def test_what_h2_holds_is_counted(start, upstream, words):
    gateway, connections = few_in(words, start, upstream)
    with connections:
        wait_until(lambda: gateway.metric("shed_total", resource="memory"), "shedding")


def test_trailers_are_not_kept(start, upstream):
    gateway, connections = few_in("trailers", start, upstream, megabytes=64)
    before = gateway.process.memory_mb("VmHWM")
    with connections:
        wait_until(lambda: gateway.metric("decisions_total") == 60 * 5, "the requests")
        assert gateway.process.memory_mb("VmHWM") - before < 25
