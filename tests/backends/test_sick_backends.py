"""A sick backend costs little, and the gateway makes none sick."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from lab.cloud import TOKENS
from lab.keystone import Keystone
from lab.process import wait_until
from lab.servers import Uwsgi
from support.checks import at_once, faster_clock
from support.scripted import MINE

AUTH = {"username": "u", "password": "p", "project_name": "service"}
API = ("validate", "login", "list", "other")


def hang(backend, kinds):
    backend.on.update(dict.fromkeys(kinds, lambda call: call.hang()))


def requests_to(backend):
    return [request for request in backend.requests if request.kind != "health"]


@pytest.mark.parametrize("auth", [{}, {"auth": AUTH}], ids=["self", "service"])
def test_a_hung_backend_fails_no_list_and_holds_up_few(start, new_upstream, auth):
    hung, well = new_upstream(), new_upstream()
    gateway = start(hung, well, **auth)
    hang(hung, (*API, "health"))
    with ThreadPoolExecutor(30) as pool:
        lists = []
        for number in range(30):
            lists.append(pool.submit(gateway.get, MINE, f"t{number}"))
            time.sleep(0.15)
        assert {call.result().status for call in lists} == {200}
    assert 1 <= len([r for r in requests_to(hung) if r.target != "/v3"]) <= 5


def test_a_backend_that_hangs_but_passes_its_checks_costs_few_their_timeout(
    start, new_upstream
):
    hung, well = new_upstream(), new_upstream()
    gateway = start(hung, well, keystone={"introspection_timeout": "500ms"})
    hang(hung, API)
    statuses = [gateway.get(MINE, f"t{number}").status for number in range(20)]
    assert statuses == [503] + [200] * 19
    timeouts = wait_until(
        lambda: gateway.metric("backend_requests_total", result="timeout"), "its end"
    )
    assert timeouts == 1


def test_a_frozen_keystone_fails_no_list(start, keystone, new_keystone, cloud):
    frozen = new_keystone()
    # Finding it frozen takes up to 8 s, and on a busy machine the other needs more than the rest.
    gateway = start(
        frozen,
        keystone,
        auth=cloud.service.auth_config(),
        keystone={"introspection_timeout": "1h"},
    )
    tokens = [cloud.token(cloud.bob) for _ in range(6)]
    os.killpg(frozen.process.child.pid, signal.SIGSTOP)
    replies = at_once(6, lambda n: gateway.get(cloud.bob.as_trustor, tokens[n]))
    assert {reply.status for reply in replies} == {200}
    line = gateway.logged(message="backend is unhealthy")
    assert line["backend"] == frozen.address.authority

    os.killpg(frozen.process.child.pid, signal.SIGCONT)
    healthy = {"message": "backend is healthy", "backend": line["backend"]}
    wait_until(lambda: len(gateway.lines(**healthy)) == 2, "its recovery")
    assert gateway.lines(level="ERROR") == []


def test_the_backend_with_fewer_requests_under_way_is_preferred(start, new_upstream):
    busy, idle = new_upstream(), new_upstream()
    hang(busy, ["other"])
    gateway = start(busy, idle)
    with ThreadPoolExecutor() as pool:
        pool.submit(gateway.request, "POST", "/slow", body={})
        wait_until(lambda: busy.seen("other"), "the request")
        assert [gateway.get("/").status for _ in range(6)] == [200] * 6
        time.sleep(1.5)
        assert [r.target for r in idle.seen("other")] == ["/"] * 6, "a POST never moves"
        busy.close()


def test_source_stays_sticky_until_the_backend_is_unhealthy(start, new_upstream):
    backends = [new_upstream(), new_upstream()]
    settings = {
        "balance": "source",
        "response_timeout": "8s",
        "health_interval": "50ms",
    }
    gateway = start(*backends, keystone=settings)
    gateway.get("/")
    home, away = sorted(backends, key=lambda backend: not backend.seen("other"))
    home.on["other"] = lambda call: (time.sleep(1.5), call.reply())
    assert {reply.status for reply in at_once(5, lambda _: gateway.get("/"))} == {200}
    assert away.seen("other") == []

    hang(home, ["other", "health"])
    assert gateway.get("/", "t").status == 200
    assert "overdue" in gateway.logged(message="backend is unhealthy")["detail"]


def test_a_slow_cloud_stays_ready_and_gets_no_request_twice(start, new_upstream):
    backends = [new_upstream(), new_upstream()]
    settings = {"health_interval": "50ms"}
    gateway = start(*backends, keystone=settings, launcher=faster_clock(4))
    gateway.wait_ready()
    for backend in backends:
        for kind in ("health", "other"):
            # To the gateway that is 8 seconds, and a check counts as slow after 5.
            backend.on[kind] = lambda call: (time.sleep(2), call.reply())
    with ThreadPoolExecutor() as pool:
        for wave in range(2):
            calls = [pool.submit(gateway.get, f"/{wave}") for _ in backends]
            while not all(call.done() for call in calls):
                assert gateway.admin.get("/readyz").status == 200
                time.sleep(0.2)
            assert {call.result().status for call in calls} == {200}
    sent = [r.target for backend in backends for r in backend.seen("other")]
    assert (sent.count("/0"), sent.count("/1")) == (2, 2)
    assert gateway.lines(level="ERROR") == []


def test_a_hung_backend_delays_no_others_check(start, new_upstream):
    hung, draining = new_upstream(), new_upstream()
    hang(hung, ["health", "other"])
    gateway = start(hung, draining, checked=False, keystone={"health_interval": "50ms"})
    wait_until(lambda: hung.seen("health"), "the check that hangs")
    wait_until(lambda: len(draining.seen("health")) > 3, "more checks")
    draining.on["health"] = lambda call: call.reply(503)
    line = gateway.logged(message="backend is unhealthy", backend=draining.authority)
    assert "503" in line["detail"]
    assert len(hung.seen("health")) == 1


def test_a_service_login_outlives_the_introspection_that_began_it(start, upstream):
    log_in = upstream.on["login"]
    upstream.on["login"] = lambda call: (call.hang(), log_in(call))
    gateway = start(upstream, auth=AUTH, keystone={"introspection_timeout": "500ms"})
    assert gateway.get(MINE, "t").status == 503
    upstream.released.set()
    wait_until(lambda: gateway.get(MINE, "t").status == 200, "a list")
    assert len(upstream.seen("login")) == 1


def test_no_connection_keeps_a_uwsgi_worker(start, new_keystone, cloud):
    # With its own timeout out of reach, the one worker is free only if the gateway lets go.
    uwsgi = new_keystone(Uwsgi, options=["--processes=1", "--socket-timeout=3600"])
    gateway = start(uwsgi, keystone={"response_timeout": "20s"})
    login = {"body": cloud.bob.login_body()}
    for way in (gateway, uwsgi.address):
        assert gateway.get("/v3").status == 200
        assert way.request("POST", TOKENS, **login).status == 201
    assert gateway.get(cloud.bob.as_trustor, cloud.bob.token).status == 200


def test_a_busy_connection_is_not_kept_for_ever(start, upstream):
    gateway = start(upstream)

    def connections():
        gateway.get("/")
        return len({request.peer_port for request in upstream.seen("other")})

    wait_until(lambda: connections() > 2, "new connections")


@pytest.mark.parametrize(
    ("server", "workers", "parses"),
    [
        (Keystone, "--workers=1", True),
        (Keystone, "--workers=1", False),
        (Uwsgi, "--processes=1", True),
    ],
)
def test_a_health_check_that_keystone_ignores_takes_no_worker(
    start, new_keystone, cloud, check, server, workers, parses
):
    fenced = "[healthcheck]\nallowed_source_ranges = 192.0.2.0/24\n"
    fenced += f"[oslo_middleware]\nenable_proxy_headers_parsing = {parses}\n"
    keystone = new_keystone(server, settings=fenced, options=[workers])
    gateway = start(keystone, keystone={"health_interval": "100ms"})
    detail = gateway.logged(level="ERROR")["detail"]
    assert "allowed_source_ranges" in detail and "health_path" in detail
    wait_until(lambda: keystone.calls().count("GET /v3") > 5, "more checks")
    assert gateway.admin.get("/readyz").status == 200
    assert "Unknown scheme: 'probe'" in keystone.process.log.read_text()
    assert len(gateway.lines(level="ERROR")) == 1
    report = check(keystone={"urls": [keystone.url]})
    assert "error: " in report and "allowed_source_ranges" in report
    assert "error" not in check(keystone={"urls": [keystone.url], "health_path": "/v3"})
    assert gateway.request("POST", TOKENS, body=cloud.bob.login_body()).status == 201


def test_a_health_path_that_hangs_leaves_the_check_to_v3(start, upstream):
    hang(upstream, ["health"])
    upstream.on["other"] = lambda call: call.reply(200, {"version": {"id": "v3.14"}})
    settings = {"health_interval": "50ms", "response_timeout": "1s"}
    gateway = start(upstream, keystone=settings)
    assert "health_path" in gateway.logged(level="ERROR")["detail"]
    assert gateway.admin.get("/readyz").status == 200
    upstream.on["health"] = lambda call: call.reply(503)
    gateway.wait_ready(503)


@pytest.mark.parametrize("ignores_proxied", [False, True])
def test_keystones_own_health_check_drains_a_node(
    start, new_keystone, check, tmp_path, ignores_proxied
):
    flag = tmp_path / "drain"
    keystone = new_keystone(
        settings=f"[healthcheck]\nignore_proxied_requests = {ignores_proxied}\n"
        f"backends = disable_by_file\ndisable_by_file_path = {flag}\n"
    )
    gateway = start(keystone, keystone={"health_interval": "100ms"})
    gateway.wait_ready()
    flag.touch()
    gateway.wait_ready(503)
    assert "503" in gateway.logged(message="backend is unhealthy")["detail"]
    assert "being drained" in check(keystone={"urls": [keystone.url]})
    flag.unlink()
    gateway.wait_ready()
    assert gateway.lines(level="ERROR") == []


def test_a_node_that_is_checked_by_v3_alone_cannot_be_drained_and_says_so(
    start, new_keystone, check, tmp_path
):
    flag = tmp_path / "drain"
    flag.touch()
    keystone = new_keystone(
        settings="[DEFAULT]\npublic_endpoint = http://id.example\n"
        "[healthcheck]\nignore_proxied_requests = true\n"
        f"backends = disable_by_file\ndisable_by_file_path = {flag}\n"
    )
    gateway = start(keystone, keystone={"health_interval": "100ms"})
    gateway.logged(message="checking health by /v3 alone")
    assert gateway.admin.get("/readyz").status == 200
    assert "ignore_proxied_requests" in check(keystone={"urls": [keystone.url]})


@pytest.mark.parametrize(
    ("path", "status", "readiness"),
    [("/healthcheck", 500, 200), ("/healthcheck", 502, 503), ("/up", 500, 503)],
)
def test_only_a_500_from_oslos_path_is_left_to_v3(
    start, upstream, path, status, readiness
):
    def answer(call):
        call.reply(
            *((status,) if call.target == path else (200, {"version": {"id": "v3.14"}}))
        )

    upstream.on["health"] = upstream.on["other"] = answer
    gateway = start(upstream, keystone={"health_path": path})
    assert gateway.admin.get("/readyz").status == readiness
