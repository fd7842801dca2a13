"""Several backends: balancing, health, failing over, and names that change."""

import os
import socket
import time

import pytest
from lab.cloud import TOKENS
from lab.process import free_port, need, unpacked_libraries, wait_until
from support.checks import assert_rejection
from support.scripted import MINE

QUICK = {"health_interval": "50ms"}
NEVER = {"health_interval": "1h"}


@pytest.mark.parametrize("first_check_takes", [0, 0.3])
def test_round_robin_takes_turns(start, new_upstream, first_check_takes):
    backends = [new_upstream() for _ in range(3)]
    backends[0].on["health"] = lambda call: (
        time.sleep(first_check_takes),
        call.reply(),
    )
    gateway = start(*backends)
    for _ in range(9):
        gateway.get("/")
    assert [len(backend.seen("other")) for backend in backends] == [3, 3, 3]


def test_source_keeps_each_client_on_one_backend(start, new_upstream):
    backends = [new_upstream() for _ in range(2)]
    gateway = start(*backends, keystone={"balance": "source"})
    for number in list(range(1, 41)) * 3:
        gateway.get("/", source=f"127.0.0.{number}")
    first, second = (
        {request.headers["X-Forwarded-For"] for request in backend.seen("other")}
        for backend in backends
    )
    assert first and second and not first & second


@pytest.mark.parametrize("balance", ["least-requests", "source"])
def test_a_backend_that_died_since_its_check_fails_no_request(
    start, keystone, upstream, cloud, balance
):
    gateway = start(
        upstream,
        keystone,
        keystone={**NEVER, "balance": balance},
        auth=cloud.service.auth_config(),
    )
    upstream.close()
    for number in range(1, 7):
        source = f"127.0.0.{number}"
        login = gateway.request(
            "POST", TOKENS, body=cloud.bob.login_body(), source=source
        )
        assert login.status == 201
        token = cloud.token(cloud.bob)
        assert gateway.get(cloud.bob.as_trustor, token, source=source).status == 200


def test_a_connect_that_hangs_moves_on(start, new_upstream, cleanup):
    stuck, healthy = new_upstream(), new_upstream()
    gateway = start(stuck, healthy, keystone={**NEVER, "connect_timeout": "200ms"})
    stuck.close()
    # With its queue full, a listener leaves further connects unanswered.
    cleanup.enter_context(socket.create_server((stuck.host, stuck.port), backlog=0))
    cleanup.enter_context(stuck.connect())
    assert [gateway.get(MINE, f"t{n}").status for n in range(3)] == [200] * 3


def test_an_unhealthy_backend_gets_no_traffic_until_it_recovers(start, new_upstream):
    sick, well = new_upstream(), new_upstream()
    gateway = start(sick, well, keystone=QUICK)
    for status, expected in [(503, 0), (200, 2)]:
        sick.on["health"] = lambda call, status=status: call.reply(status)
        healthy = status == 200
        wait_until(
            lambda healthy=healthy: gateway.metric("backend_healthy") == 1 + healthy,
            "the health check",
        )
        for _ in range(4):
            assert gateway.get("/").status == 200
        assert len(sick.seen("other")) == expected
    assert gateway.logged(message="backend is unhealthy")["backend"] == sick.authority


@pytest.mark.parametrize(
    ("method", "body"), [("POST", {}), ("DELETE", None), ("PUT", None), ("GET", b"x")]
)
def test_a_request_that_may_have_had_an_effect_is_sent_once(
    start, new_upstream, method, body
):
    backends = [new_upstream(), new_upstream()]
    gateway = start(*backends)
    for _ in backends:
        gateway.get("/fills-the-pool")
    for backend in backends:
        backend.on["other"] = lambda call: call.reset()
    assert_rejection(gateway.request(method, "/once", body=body), 502)
    assert [r.target for b in backends for r in b.seen("other")].count("/once") == 1


def test_a_plain_get_survives_a_backend_that_dies_on_it(start, new_upstream):
    dying, well = new_upstream(), new_upstream()
    gateway = start(dying, well)
    for _ in range(2):
        gateway.get("/fills-the-pool")
    for kind in ("other", "validate", "list"):
        dying.on[kind] = lambda call: call.reset()
    for number in range(4):
        assert gateway.get("/").status == 200
        assert gateway.get(MINE, f"t{number}").status == 200
    assert len(dying.seen("other")) == 3, (
        "once to fill the pool, then on it and on a new connection"
    )


def test_it_starts_while_keystone_is_down_and_recovers(start, new_upstream):
    port = free_port()
    gateway = start(f"http://127.0.0.1:{port}", keystone=QUICK)
    assert gateway.admin.get("/readyz").status == 503
    assert_rejection(gateway.get("/v3"), 503, "cannot be reached")
    new_upstream("127.0.0.1", port)
    assert gateway.get(MINE, "t").status == 200
    gateway.wait_ready()


def test_ipv6_on_both_sides(start, new_upstream):
    upstream = new_upstream("::1")
    gateway = start(upstream, host="::1", https=True)
    assert gateway.get(MINE, "t").status == 200
    assert upstream.seen("list")[0].headers["X-Forwarded-For"] == "::1"
    assert upstream.seen("validate")[0].headers["Host"] == upstream.authority


def test_a_host_name_is_resolved_again(start, new_upstream, tmp_path):
    need("nss-wrapper")
    old = new_upstream("127.0.0.2")
    new = new_upstream("127.0.0.3", old.port)
    hosts, stamps = tmp_path / "hosts", iter(range(1, 10))

    def point_at(backend):
        draft = tmp_path / "draft"
        draft.write_text(f"{backend.host} keystone.test\n")
        os.utime(draft, (0, next(stamps)))
        draft.rename(hosts)

    point_at(old)
    libraries = [f"{key}={value}" for key, value in unpacked_libraries().items()]
    wrapper = [
        "env",
        *libraries,
        "LD_PRELOAD=libnss_wrapper.so",
        f"NSS_WRAPPER_HOSTS={hosts}",
    ]
    gateway = start(
        f"http://keystone.test:{old.port}", launcher=wrapper, keystone=QUICK
    )
    assert gateway.get("/").status == 200
    point_at(new)
    wait_until(lambda: gateway.metric("backend_healthy", backend=new.authority), "DNS")
    assert gateway.get("/").status == 200
    assert [len(backend.seen("other")) for backend in (old, new)] == [1, 1]
