"""Each line's `outcome`, for impersonation, for audit mode's blind spots and for lost replies."""

import json
import signal
from datetime import datetime, timedelta

import pytest
from lab.cloud import LIST, expect
from lab.gateway import Gateway
from lab.process import free_port, wait_until
from support.checks import assert_rejection, calls_to, faster_clock, line_of, trustgate
from support.scripted import MINE, THEIRS, error_body, token_body

CREDENTIALS = "/v3/credentials"
AUDIT, ENFORCE = {"mode": "audit"}, {"mode": "enforce"}
BY_BOB = {
    "OS-TRUST:trust": {"id": "t", "impersonation": True, "trustee_user": {"id": "bob"}}
}


def credential(user, **fields):
    return {"credential": {"id": "c", "user_id": user, **fields}}


def by_method(**replies):
    return lambda call: (call.body(), call.reply(*replies[call.command]))


def test_a_trustees_list_is_shown(start, keystone, cloud):
    alice, bob = cloud.user(), cloud.user()
    token = cloud.trust_token(bob, cloud.trust(alice, bob, impersonation=True))
    gateway = start(keystone, auth=cloud.service.auth_config())
    line = line_of(gateway, gateway.get(alice.as_trustor, token))
    assert (line["outcome"], line["shown"], line["actor"]) == (
        "shown",
        [alice.id],
        bob.id,
    )
    line = line_of(gateway, gateway.get(alice.as_trustee, token))
    assert (line["outcome"], line["shown"]) == ("nothing", [])


def test_a_trustees_list_needs_room_in_the_log(keystone, cloud, tmp_path):
    token = cloud.trust_token(cloud.carol, cloud.bob_to_carol)
    gateway = Gateway(tmp_path, [keystone.url], {"auth": cloud.service.auth_config()})
    with open("/dev/full", "wb") as full, gateway.start(output=full.fileno()):
        wait_until(
            lambda: gateway.get("/") and gateway.metric("log_lines_dropped_total"),
            "a loss",
        )
        assert_rejection(
            gateway.get(cloud.bob.as_trustor, token), 503, "must be recorded"
        )
        assert gateway.get(cloud.bob.as_trustor, cloud.bob.token).status == 200


@pytest.mark.parametrize("mode", ["audit", "enforce"])
@pytest.mark.parametrize(
    ("method", "target", "reply", "outcome"),
    [
        ("GET", CREDENTIALS, {"credentials": [{"user_id": "me"}]}, "shown"),
        ("GET", f"{CREDENTIALS}/c", credential("me"), "shown"),
        (
            "GET",
            "/v3/users/me/credentials/OS-EC2",
            {"credentials": [{"user_id": "me"}]},
            "shown",
        ),
        ("PATCH", f"{CREDENTIALS}/c", credential("me"), "changed"),
    ],
)
def test_the_tokens_user_is_another_to_a_trustee(
    start, upstream, mode, method, target, reply, outcome
):
    upstream.on["validate"] = lambda call: call.reply(200, token_body(**BY_BOB))
    upstream.on["other"] = by_method(GET=(200, reply), PATCH=(200, reply))
    gateway = start(upstream, credentials={"mode": mode})
    body = {"credential": {}} if method == "PATCH" else None
    assert gateway.request(method, target, "t", body=body).json() == reply
    line = gateway.logged(message="request")
    assert (line["outcome"], line["shown"], line["actor"]) == (outcome, ["me"], "bob")


@pytest.mark.parametrize(
    ("method", "target", "outcome"),
    [
        ("PATCH", f"{CREDENTIALS}/c", "changed"),
        ("GET", f"{LIST}/t/roles", "unknown"),
        ("HEAD", f"{CREDENTIALS}/c", "nothing"),
    ],
)
def test_a_refused_lookup_for_a_request_that_is_served_is_foretold(
    start, upstream, method, target, outcome
):
    def refuse_only_the_lookup(call):
        call.body()
        if (call.command, call.target) == (method, target):
            return call.reply(200, credential("you"))
        return call.reply(403, error_body(403))

    upstream.on["other"] = refuse_only_the_lookup
    audit, enforce = (
        start(upstream, credentials=mode, single_trust=mode)
        for mode in (AUDIT, ENFORCE)
    )
    body = {"credential": {}} if method == "PATCH" else None
    assert [
        way.request(method, target, "t", body=body).status for way in (audit, enforce)
    ] == [200, 403]
    line = audit.logged(decision="would_deny", reason="keystone_refused")
    assert line["outcome"] == outcome
    assert (
        audit.metric("decisions_total")
        == audit.metric("decisions_total", outcome="would_deny")
        == 1
    )
    (row,) = json.loads(
        trustgate("report", "rollout", audit.log, "--format=json").stdout
    )
    assert row["reason"] == "keystone_refused"


def test_a_trust_in_ones_own_blob_is_foretold_under_takeover(start, keystone, cloud):
    user = cloud.user()
    path = f"{CREDENTIALS}/{cloud.totp_seed(user)['id']}"
    body = {"credential": {"blob": json.dumps({"trust_id": cloud.alice_to_bob})}}
    for takeover, status, decision in [
        (ENFORCE, 403, "deny"),
        (AUDIT, 200, "would_deny"),
    ]:
        gateway = start(keystone, credentials=ENFORCE, takeover=takeover)
        reply = gateway.request("PATCH", path, user.token, body=body)
        line = line_of(gateway, reply)
        assert (reply.status, line["rule"], line["decision"]) == (
            status,
            "takeover",
            decision,
        )


def test_a_blob_that_is_no_json_may_be_stored(start, keystone, cloud):
    gateway, user = start(keystone, credentials=ENFORCE, takeover=ENFORCE), cloud.user()
    fields = {"type": "cert", "user_id": user.id, "blob": "{"}
    made = expect(
        201,
        gateway.request("POST", CREDENTIALS, user.token, body={"credential": fields}),
    )
    path = f"{CREDENTIALS}/{made.json()['credential']['id']}"
    reply = gateway.request(
        "PATCH", path, user.token, body={"credential": {"blob": "{SSHA}abc"}}
    )
    assert reply.json()["credential"]["blob"] == "{SSHA}abc"
    assert (
        line_of(gateway, made)["outcome"] == line_of(gateway, reply)["outcome"] == "own"
    )


def test_a_key_for_one_user_with_anothers_trust_names_both(start, keystone, cloud):
    gateway, owner = start(keystone, takeover=AUDIT), cloud.user()
    blob = json.dumps(
        {"access": owner.name, "secret": "s", "trust_id": cloud.bob_to_carol}
    )
    fields = {
        "type": "ec2",
        "user_id": owner.id,
        "blob": blob,
        "project_id": cloud.projects["demo"],
    }
    reply = gateway.request(
        "POST", CREDENTIALS, cloud.admin.token, body={"credential": fields}
    )
    line = line_of(gateway, reply)
    assert (line["outcome"], line["owner"], line["trustor"]) == (
        "changed",
        owner.id,
        cloud.bob.id,
    )


def test_an_application_credential_may_name_only_the_caller(start, keystone, cloud):
    gateway, user = start(keystone, takeover=ENFORCE), cloud.user()

    def post(in_path, **fields):
        body = {"application_credential": {"name": "n", **fields}}
        return gateway.request(
            "POST",
            f"/v3/users/{in_path}/application_credentials",
            user.token,
            body=body,
        )

    line = line_of(gateway, expect(201, post(user.id)))
    assert (line["change"], line["outcome"]) == ("application_credential", "own")
    with calls_to(keystone) as calls:
        assert_rejection(post(cloud.alice.id), 403)
        for key in ("user_id", "user-id", "user:id"):
            refusal = post(user.id, **{key: cloud.alice.id})
            assert_rejection(refusal, 403)
            assert line_of(gateway, refusal)["owner"] == cloud.alice.id
        assert_rejection(
            post(user.id, **{"user_id": user.id, "user-id": cloud.alice.id}), 400
        )
    assert calls == []


@pytest.mark.parametrize("user", ["me", "you"])
@pytest.mark.parametrize("method", ["POST", "PATCH"])
@pytest.mark.parametrize(
    ("fault", "status"),
    [(lambda call: call.hang(), 504), (lambda call: call.reset(), 502)],
)
def test_a_write_whose_reply_is_lost_is_unknown_and_invites_no_retry(
    start, upstream, user, method, fault, status
):
    upstream.on["other"] = lambda call: (
        call.reply(200, credential(user)) if call.command == "GET" else fault(call)
    )
    exempt = {**ENFORCE, "exempt_user_ids": ["me"]}
    gateway = start(
        upstream,
        credentials=exempt,
        takeover=exempt,
        keystone={"response_timeout": "500ms"},
    )
    target = CREDENTIALS if method == "POST" else f"{CREDENTIALS}/c"
    assert_rejection(
        gateway.request(method, target, "t", body=credential(user)), status
    )
    line = gateway.logged(status=status)
    assert (line["outcome"], line["owner"]) == ("unknown", user) and "seq" in line


def test_a_write_that_reached_no_backend_changed_nothing(start):
    gateway = start(f"http://127.0.0.1:{free_port()}", takeover=AUDIT)
    assert_rejection(
        gateway.request("POST", CREDENTIALS, "t", body=credential("you")), 503
    )
    assert gateway.logged(status=503)["outcome"] == "nothing"


@pytest.mark.parametrize(
    ("mode", "written", "status", "outcome"),
    [
        ("enforce", credential("you", blob="the-secret"), 403, "changed"),
        ("audit", credential("you"), 200, "changed"),
        ("enforce", b"the-secret", 502, "unknown"),
        ("enforce", credential("me"), 200, "own"),
    ],
)
def test_a_writes_reply_has_the_last_word_on_its_owner(
    start, upstream, mode, written, status, outcome
):
    upstream.on["other"] = by_method(GET=(200, credential("me")), PATCH=(200, written))
    gateway = start(upstream, credentials={"mode": mode})
    reply = gateway.request("PATCH", f"{CREDENTIALS}/c", "t", body={"credential": {}})
    assert reply.status == status and b"the-secret" not in reply.body
    line = gateway.logged(message="request")
    assert (line["outcome"], line["owner"]) == (
        outcome,
        "you" if outcome == "changed" else "me",
    )


def test_only_what_could_be_a_row_and_the_records_events_are_numbered(start, upstream):
    first, second = start(upstream), start(upstream)
    for target, token in [
        ("/", "t"),
        (MINE, "t"),
        (THEIRS, None),
        (THEIRS, "bad"),
        (THEIRS, "t"),
    ]:
        first.get(target, token)
    first.logged(status=403)
    first.reload()
    first.signal(signal.SIGTERM)
    assert first.process.child.wait(20) == 0

    numbered = [line for line in first.lines() if "seq" in line]
    assert [
        (line["seq"], line.get("outcome", line["message"])) for line in numbered
    ] == [
        (1, "listening"),
        (2, "rules in force"),
        (3, "refused"),
        (4, "rules in force"),
        (5, "stopped"),
    ]
    (run,) = {line["run"] for line in first.lines() if "run" in line}
    assert run != second.logged(seq=1)["run"]


def test_the_rules_are_repeated_every_ten_minutes_with_their_beginning(start, upstream):
    gateway = start(
        upstream, launcher=faster_clock(300), server={"threads": 1}, checked=False
    )
    wait_until(lambda: len(gateway.lines(message="rules in force")) > 2, "two repeats")
    first, second, third = gateway.lines(message="rules in force")[:3]
    assert first["since"] == second["since"] == third["since"] <= first["time"]
    gap = datetime.fromisoformat(third["time"]) - datetime.fromisoformat(second["time"])
    assert timedelta(minutes=10) <= gap < timedelta(minutes=20)


def test_the_rules_begin_anew_only_when_they_change(start, upstream):
    gateway = start(upstream)
    gateway.reload()
    gateway.configure({"policy": AUDIT})
    gateway.reload()
    wait_until(lambda: len(gateway.lines(message="rules in force")) == 3, "the lines")
    started, same, changed = (
        line["since"] for line in gateway.lines(message="rules in force")
    )
    assert started == same < changed
