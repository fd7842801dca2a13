"""No client can make the audit log say what did not happen."""

import json
import signal

import pytest
from lab.gateway import FURTHER_RULES
from lab.process import wait_until
from lab.wire import Http1, Http2, head
from support.checks import line_of, trustgate

CREDENTIALS = "/v3/credentials"


def rules(mode):
    return {rule: {"mode": mode} for rule in ("policy", *FURTHER_RULES)}


def test_a_success_under_healthcheck_is_nothing(start, keystone, cloud):
    gateway, alice = start(keystone, **rules("audit")), cloud.alice
    for method, path, body in [
        ("PATCH", f"/v3/users/{alice.id}", {"user": {"password": "p"}}),
        ("DELETE", f"{CREDENTIALS}/x", None),
        ("GET", f"{CREDENTIALS}?user_id={alice.id}", None),
        ("GET", f"{CREDENTIALS}/x", None),
        ("PUT", "/../v3/domains/d/config", {}),
    ]:
        reply = gateway.request(
            method, f"/healthcheck{path}", cloud.bob.token, body=body
        )
        assert (reply.status, line_of(gateway, reply)["outcome"]) == (200, "nothing")
    done = trustgate("report", "access", gateway.log, "--format=json")
    assert {row["outcome"] for row in json.loads(done.stdout)} == {"nothing"}
    assert trustgate("report", "rollout", gateway.log, "--format=json").stdout == "[]\n"


@pytest.mark.parametrize(
    ("prefix", "headers", "body", "outcome"),
    [
        ("/other", [], {}, "nothing"),
        ("", [], {}, "changed"),
        ("/other", [("Vary", "Origin, x-auth-token")], {}, "changed"),
        ("/other", [], {"credential": {"user_id": "you"}}, "changed"),
    ],
)
def test_any_sign_of_the_api_makes_a_success_count(
    start, upstream, prefix, headers, body, outcome
):
    upstream.on["other"] = lambda call: call.reply(200, body, headers)
    gateway = start(upstream, **rules("audit"))
    gateway.request("POST", f"{prefix}/v3/users/you/credentials/OS-EC2", "t")
    assert gateway.logged(message="request")["outcome"] == outcome


@pytest.mark.parametrize("mode", ["audit", "enforce"])
def test_keystone_acts_as_the_user_whom_the_event_names(start, keystone, cloud, mode):
    gateway, admin, bob = start(keystone, **rules(mode)), cloud.admin, cloud.bob
    path = f"{CREDENTIALS}/{cloud.totp_seed(cloud.user())['id']}"
    decoy = [
        ("X-Storage-Token", admin.token),
        ("X-Auth-Token", bob.token),
        ("Connection", "X-Auth-Token"),
    ]
    for headers, status, caller in [
        (decoy, 403, bob),
        ([("X_Auth_Token", admin.token)], 204, admin),
    ]:
        reply = gateway.request("DELETE", path, headers=headers)
        assert (reply.status, line_of(gateway, reply)["caller"]) == (status, caller.id)


@pytest.mark.parametrize("way", ["HTTP/1", "reset stream", "closed connection"])
def test_a_write_is_followed_after_its_client_has_gone_and_through_a_stop(
    start, upstream, way
):
    upstream.on["other"] = lambda call: (call.hang(), call.reply(204))
    gateway = start(upstream, https=True, server={"drain_delay": 0}, **rules("audit"))
    request = ("PUT", "/v3/domains/d/config", [("Host", "k"), ("X-Auth-Token", "t")])
    with (Http1 if way == "HTTP/1" else Http2)(gateway) as client:
        if way == "HTTP/1":
            client.send(head(*request))
        else:
            stream = client.send(*request)
        wait_until(lambda: upstream.seen("other"), "the write")
        if way == "reset stream":
            client.state.reset_stream(stream)
            client.reply(client.send("GET", "/healthcheck", [("Host", "k")]))
    gateway.signal(signal.SIGTERM)
    gateway.logged(message="draining")
    upstream.released.set()
    assert gateway.process.child.wait(20) == 0
    result, last = [line for line in gateway.lines() if "seq" in line][-2:]
    assert (result["status"], result["outcome"]) == (204, "changed")
    assert last["message"] == "stopped"
