"""The log and the admin listener."""

import os
import pty
import signal

from lab.cloud import LIST, TOKENS
from lab.gateway import Gateway
from lab.process import need, wait_until
from lab.wire import Address, Http1, head
from support.checks import REQUEST_ID, ROOT, run
from support.scripted import MINE, THEIRS


def test_each_request_has_one_line(gateway, cloud):
    alice, bob = cloud.alice, cloud.bob
    login = gateway.request(
        "POST", f"{TOKENS}?code=federation-code", body=alice.login_body()
    )
    token = login.header("X-Subject-Token")
    replies = [
        login,
        gateway.get(alice.as_trustor, token),
        gateway.get(bob.as_trustee, token),
    ]
    gateway.logged(status=403)

    backend = {"backend": cloud.address.authority}
    guarded = {
        "method": "GET",
        "path": LIST,
        "rule": "trust_list",
        "caller": alice.id,
        "caller_name": "alice@Default",
        "audit_id": login.json()["token"]["audit_ids"][0],
    }
    allowed = {"decision": "allow", "reason": "own_filter", "outcome": "own", **backend}
    denied = {"decision": "deny", "reason": "foreign_filter", "outcome": "refused"}
    denied |= {"run": gateway.logged(message="listening")["run"], "seq": 3}
    expected = [
        {"method": "POST", "path": TOKENS, **backend},
        {**guarded, **allowed, "filters": f"trustor_user_id={alice.id}"},
        {**guarded, **denied, "filters": f"trustee_user_id={bob.id}"},
    ]
    assert len(gateway.lines(message="request")) == 3
    for reply, fields in zip(replies, expected, strict=True):
        request_id = reply.header("x-openstack-request-id")
        assert REQUEST_ID.fullmatch(request_id)
        line = gateway.logged(request_id=request_id)
        assert line.pop("duration_ms") > 0
        assert line.pop("time").endswith("Z")
        common = {"level": "INFO", "message": "request", "client": "127.0.0.1"}
        assert line == {
            **common,
            **fields,
            "status": reply.status,
            "request_id": request_id,
        }


def test_no_token_or_secret_is_ever_shown(start, keystone, upstream, cloud):
    token = cloud.alice.token
    at_trace = {"launcher": ["env", "RUST_LOG=trace,h2=trace"], "https": True}
    real = start(keystone, auth=cloud.service.auth_config(), **at_trace)
    real.get(f"{cloud.alice.as_trustor}&code=A-SECRET", token, version="2")
    real.get(cloud.alice.as_trustor, token[:-8])
    real.request("POST", TOKENS, body=cloud.alice.login_body(), version="2")
    # Plain HTTP on the port for TLS.
    with Http1(Address(real.port)) as client:
        client.send(head("GET", f"/{token}", [("X-Auth-Token", token)]))
        real.logged(message="a handshake has failed", protocol="TLS")
    real.get(f"{LIST}?trustor_user_id={token}&token={token}", token)
    real.get(f"/v2.0/tokens/{token}", token)
    real.get(f"/v3/{token}", token)
    real.get("/v3", token, headers={"Bad Name": token})
    real.get("/v3", token, headers={"Content-Length": token})

    leak = (
        f"HTTP/1.1 200 OK\r\nX-Subject-Token: {token}\r\nBad\0Name: 1\r\n\r\n".encode()
    )
    upstream.on["validate"] = upstream.on["other"] = lambda call: call.send_and_close(
        leak
    )
    broken = start(upstream, **at_trace)
    broken.get(MINE, token)
    broken.get("/v3", token)

    for gateway, count in [(real, 8), (broken, 2)]:
        wait_until(
            lambda g=gateway, n=count: len(g.lines(message="request")) == n, "the log"
        )
        shown = gateway.log.read_text() + gateway.admin.get("/metrics").body.decode()
        assert gateway.lines(level="DEBUG")
        passwords = (cloud.service.password, cloud.alice.password)
        for secret in (token[20:40], "A-SECRET", *passwords):
            assert secret not in shown


def test_a_clients_text_stays_text(start, upstream):
    gateway = start(upstream)
    gateway.get(f'/a",\\"b{LIST}?trustor_user_id=%0A%22%1b%26', "t")
    line = gateway.logged(status=403)
    assert line["path"] == f'/a",\\"b{LIST}'
    assert line["filters"] == "trustor_user_id=%0A%22%1B%26"


def test_a_terminal_gets_text(upstream, tmp_path):
    screen, terminal = pty.openpty()
    gateway = Gateway(tmp_path, [upstream.url])
    with gateway.start(output=terminal), open(screen) as lines, open(terminal):
        gateway.get("/v3")
        line = next(line for line in lines if "/v3" in line)
    assert " INFO request client=127.0.0.1 method=GET path=/v3 status=200 " in line


def test_a_blocked_log_stalls_nothing_and_drops_are_counted(upstream, tmp_path):
    unread, pipe = os.pipe()
    gateway = Gateway(tmp_path, [upstream.url])
    request = head("GET", "/long" * 100 + LIST, [("Host", "k")])
    with (
        gateway.start(output=pipe),
        open(unread),
        open(pipe, "w"),
        Http1(gateway) as client,
    ):
        for _ in range(100):
            client.send(request * 100)
            assert {client.reply().status for _ in range(100)} == {401}
        assert 0 < gateway.metric("log_lines_dropped_total") < 10_000
        gateway.signal(signal.SIGTERM)
        assert gateway.process.child.wait(20) == 0


def test_metrics_count_and_pass_promtool(gateway, cloud):
    need("prometheus")
    gateway.wait_ready()
    for target in (cloud.alice.as_trustor, cloud.bob.as_trustor, cloud.bob.as_trustee):
        gateway.get(target, cloud.alice.token)
    gateway.get(LIST, "nonsense")
    gateway.request("CLIENT-TEXT", "/client-text", headers={"Content-Length": "x"})
    gateway.reload()
    wait_until(lambda: gateway.metric("requests_total") == 5, "the last request")

    for name, labels, value in [
        ("decisions_total", {"rule": "trust_list", "outcome": "allow"}, 1),
        ("decisions_total", {"outcome": "deny", "reason": "foreign_filter"}, 2),
        ("decisions_total", {"outcome": "deny", "reason": "token_invalid"}, 1),
        ("requests_total", {"status": "4xx"}, 4),
        ("errors_total", {"reason": "ambiguous_framing"}, 1),
        ("cache_hits_total", {}, 2),
        ("cache_misses_total", {}, 2),
        ("introspection_duration_seconds_count", {"result": "valid"}, 1),
        ("upstream_duration_seconds_count", {}, 1),
        ("backend_healthy", {"backend": cloud.address.authority}, 1),
    ]:
        assert gateway.metric(name, **labels) == value, name

    text = gateway.admin.get("/metrics").body.decode()
    assert "client-text" not in text.lower()
    checked = run("promtool", "check", "metrics", input=text)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
    manual = (ROOT / "docs/monitoring.md").read_text()
    for line in text.splitlines():
        if line.startswith("# TYPE "):
            assert f"`{line.split()[2]}`" in manual


def test_the_admin_routes_are_only_on_their_own_port(start, upstream):
    gateway = start(upstream)
    assert gateway.admin.get("/v3").status == 404
    assert gateway.admin.request("POST", "/healthz").status == 405
    assert gateway.get("/metrics").body == b""
    assert upstream.seen("other")[0].target == "/metrics"


def test_no_series_is_born_with_a_count(start, upstream):
    gateway = start(upstream, credentials={"mode": "audit"})
    at_start = gateway.series()
    assert (
        'trustgate_decisions_total{outcome="deny",reason="foreign_filter",rule="trust_list"}'
        in at_start
    )
    assert not any(
        'rule="takeover"' in series and "decisions" in series for series in at_start
    )
    for target in (
        MINE,
        THEIRS,
        LIST,
        f"{LIST}%",
        "/v3/credentials",
        "/v3/credentials/c",
    ):
        for token in ("t", "bad", None):
            gateway.get(target, token)
    gateway.request("CONNECT", "k:1")
    gateway.reload()
    assert gateway.metric("decisions_total") == 18 and gateway.series() == at_start
