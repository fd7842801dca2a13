"""No crash and no rotation separates an effect from its audit event, on real Keystone."""

import contextlib
import http.client
import json
import random
import signal
import time
import uuid

import pytest
from lab.cloud import TOKENS
from lab.gateway import RECORDING
from lab.process import wait_until
from lab.wire import Http1, Http2, head
from support.audit import events_in, rotate, shipped_rotation, use_up_budget
from support.checks import traffic

CREDENTIALS = "/v3/credentials"


def exempting(user):
    rule = {"mode": "enforce", "exempt_user_ids": [user.id]}
    return {"credentials": rule, "takeover": rule}


def tagged(gateway, method, target, token, tag, **options):
    headers = {"X-OpenStack-Request-Id": tag}
    return gateway.request(method, target, token, headers=headers, **options)


def new_tag():
    return f"req-{uuid.uuid4()}"


@pytest.fixture(params=["file", "standard error"])
def logging(request, tmp_path):
    """The config for each output, and a function that gives a gateway's events there."""
    if request.param == "standard error":
        return {}, lambda gateway: gateway.lines()
    file = tmp_path / "audit.log"
    return {"audit_log": {"file": file}}, lambda _: events_in(file)


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_a_kill_right_after_the_reply_loses_nothing(
    start, keystone, cloud, logging, version
):
    settings, events_of = logging
    owner = cloud.user()
    seed = cloud.totp_seed(owner)
    for _ in range(5):
        gateway = start(keystone, https=True, **exempting(cloud.admin), **settings)
        tag, target = new_tag(), f"{CREDENTIALS}/{seed['id']}"
        reply = tagged(gateway, "GET", target, cloud.admin.token, tag, version=version)
        gateway.process.kill()
        assert seed["blob"].encode() in reply.body
        (event,) = (e for e in events_of(gateway) if e.get("global_request_id") == tag)
        assert (event["outcome"], event["shown"]) == ("shown", [owner.id])
        assert (event["item_id"], event["item_type"]) == (seed["id"], "totp")
        assert event["request_id"] == reply.header("x-openstack-request-id")


def test_a_kill_right_after_a_login_loses_nothing(start, keystone, cloud, logging):
    settings, events_of = logging
    body, recorded = cloud.alice.login_body(), 0
    for _ in range(10):
        gateway, tag = start(keystone, **RECORDING, **settings), new_tag()
        assert tagged(gateway, "POST", TOKENS, None, tag, body=body).status == 201
        gateway.process.kill()
        recorded += any(e.get("global_request_id") == tag for e in events_of(gateway))
    assert recorded == 10


def test_kills_at_random_moments_lose_no_disclosure_and_no_change(
    start, keystone, cloud, logging
):
    settings, events_of = logging
    owner, admin, rng = cloud.user(), cloud.admin, random.Random(1)
    seed, other_admin = cloud.totp_seed(owner), cloud.user(role="admin")
    settings = settings | RECORDING
    received, abandoned, events = set(), set(), []

    def read(gateway, version):
        tag, target = new_tag(), f"{CREDENTIALS}/{seed['id']}"
        reply = tagged(gateway, "GET", target, admin.token, tag, version=version)
        if seed["blob"].encode() in reply.body:
            received.add(tag)

    def write(gateway, version):
        # The database stores a credential's type in the clear.
        tag = new_tag()
        body = {"credential": {"type": tag, "user_id": owner.id, "blob": "b"}}
        tagged(
            gateway, "POST", CREDENTIALS, admin.token, tag, body=body, version=version
        )

    def write_and_hang_up(gateway, version):
        tag = new_tag()
        body = {"credential": {"type": tag, "user_id": owner.id, "blob": "b"}}
        body = json.dumps(body).encode()
        fields = [
            ("Host", "k"),
            ("X-Auth-Token", admin.token),
            ("X-OpenStack-Request-Id", tag),
            ("Content-Type", "application/json"),
            ("Content-Length", str(len(body))),
        ]
        with (Http2 if version == "2" else Http1)(gateway) as client:
            if version == "2":
                client.send("POST", CREDENTIALS, fields, body)
            else:
                client.send(head("POST", CREDENTIALS, fields) + body)
            abandoned.add(tag)
            time.sleep(0.03)
        time.sleep(0.1)

    def make_project(gateway, version):
        tag = new_tag()
        body, token = {"project": {"name": tag}}, other_admin.token
        tagged(gateway, "POST", "/v3/projects", token, tag, body=body, version=version)

    def be_denied(gateway, version):
        gateway.get(owner.as_trustor, admin.token, version=version)

    def log_in(gateway, version):
        gateway.request("POST", TOKENS, body=owner.login_body(), version=version)

    def until_killed(action, gateway, version):
        def send():
            with contextlib.suppress(OSError, http.client.HTTPException):
                action(gateway, version)

        return send

    projects_before = {
        name for (name,) in keystone.site.query("SELECT name FROM project")
    }
    for number in range(12):
        gateway = start(keystone, https=True, **exempting(admin), **settings)
        version = ["1.1", "2"][number % 2]
        if number % 4 > 1:
            use_up_budget(gateway, admin.token)
        actions = (read, write, write_and_hang_up, make_project, be_denied, log_in)
        before = len(received)
        with traffic(*(until_killed(action, gateway, version) for action in actions)):
            wait_until(lambda before=before: len(received) > before, "a first read")
            time.sleep(rng.uniform(0, 0.3))
            gateway.process.kill()
        events += events_of(gateway)

    def tags(**fields):
        return {
            e.get("global_request_id") for e in events if fields.items() <= e.items()
        }

    rows = keystone.site.query(
        f"SELECT type FROM credential WHERE user_id = '{owner.id}'"
    )
    stored = {kind for (kind,) in rows} - {"totp"}
    assert len(received) >= 12 and received <= tags(outcome="shown", shown=[owner.id])
    assert stored and stored <= tags(message="write started", owner=owner.id)
    rows = keystone.site.query("SELECT name FROM project WHERE name LIKE 'req-%'")
    projects = {name for (name,) in rows} - projects_before
    assert projects and projects <= tags(message="write started", rule="changes")
    assert stored & abandoned and not abandoned & tags(outcome="unknown")
    beyond = {e["run"] for e in events if e["message"] == "failed attempts suppressed"}
    assert len(beyond) == 6


def test_a_write_is_logged_before_keystone_sees_it(start, upstream, logging):
    settings, events_of = logging
    gateway = start(upstream, takeover={"mode": "audit"}, **settings)
    seen_by_then = []

    def look_at_the_log(call):
        call.body()
        seen_by_then.extend(events_of(gateway))
        call.reply(200, {})

    upstream.on["other"] = look_at_the_log
    gateway.request("PATCH", "/v3/users/you", "t", body={"user": {"password": "p"}})
    started, finished = seen_by_then[-1], events_of(gateway)[-1]
    assert (started["message"], started["owner"], started["change"]) == (
        "write started",
        "you",
        "password",
    )
    assert not {"status", "outcome"} & set(started)
    assert (finished["started_seq"], finished["outcome"]) == (started["seq"], "changed")

    gateway.request("PATCH", "/v3/users/me", "t", body={"user": {"password": "p"}})
    assert "seq" not in gateway.logged(path="/v3/users/me")
    assert len(gateway.lines(message="write started")) == 1


@pytest.mark.parametrize("style", ["as shipped", "SIGHUP and immediate compression"])
def test_rotation_under_traffic_fails_no_request_and_loses_no_event(
    start, keystone, cloud, tmp_path, style
):
    folder = tmp_path / "log"
    folder.mkdir()
    file, owner, admin = folder / "audit.log", cloud.user(), cloud.admin
    target = f"{CREDENTIALS}/{cloud.totp_seed(owner)['id']}"
    gateway = start(keystone, audit_log={"file": file}, **exempting(admin))
    stanza = shipped_rotation(file)
    if style != "as shipped":
        hangup = f"postrotate\nkill -HUP {gateway.process.child.pid}\nendscript"
        stanza = stanza.replace("delaycompress", hangup)

    with traffic(
        lambda: (200, gateway.get(target, admin.token)),
        lambda: (403, gateway.get(owner.as_trustor, admin.token)),
        lambda: (403, gateway.get(owner.as_trustee, admin.token)),
    ) as results:
        for _ in range(6):
            count = len(results)
            wait_until(lambda count=count: len(results) > count + 30, "traffic")
            rotate(tmp_path, stanza)
    gateway.signal(signal.SIGTERM)
    assert gateway.process.child.wait(20) == 0

    assert all(reply.status == expected for expected, reply in results)
    files = list(folder.iterdir())
    events = events_in(*files)
    numbers = {event["seq"] for event in events}
    assert numbers == set(range(1, len(numbers) + 1))
    request_ids = {reply.header("x-openstack-request-id") for _, reply in results}
    assert request_ids <= {event.get("request_id") for event in events}
    first_lines = sorted(events_in(file)[0]["message"] for file in files)
    assert first_lines == ["listening"] + ["rules in force"] * 6
