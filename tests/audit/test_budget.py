"""Failed requests cannot fill the audit log, and whatever takes effect is always in it."""

import itertools
import json
from collections import Counter

import pytest
from lab.cloud import LIST, TOKENS
from lab.gateway import FURTHER_RULES, RECORDING
from lab.process import wait_until
from support.audit import BUDGET, events_in, use_up_budget
from support.checks import (
    assert_rejection,
    at_once,
    flood,
    line_of,
    stop,
    trustgate,
)
from support.scripted import THEIRS, error_body

CREDENTIALS = "/v3/credentials"
SUPPRESSED = "failed attempts suppressed"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "audit.log"


@pytest.fixture
def audited(start, file):
    def audited(backend, mode="enforce", exempt=(), **settings):
        rule = {"mode": mode, "exempt_user_ids": list(exempt)}
        rules = dict.fromkeys(("policy", *FURTHER_RULES), rule)
        return start(backend, audit_log={"file": file}, **rules | RECORDING | settings)

    return audited


def messages(file):
    return Counter(event["message"] for event in events_in(file))


@pytest.mark.parametrize("mode", ["audit", "enforce"])
def test_a_stranger_writes_no_event_unless_keystone_fails(
    audited, keystone, cloud, file, mode
):
    gateway = audited(keystone, mode)
    paths = [
        f"{CREDENTIALS}/x",
        f"{LIST}/x",
        LIST,
        TOKENS,
        f"/v3/users/{cloud.alice.id}",
    ]
    targets = [
        *paths,
        *(f"/healthcheck{path}" for path in paths),
        "/healthcheck/../credentials/OS-TRUST",
        "/v3//credentials/x",
        f"/identity{CREDENTIALS}/x",
        f"{LIST}#",
        "/v3#OS-TRUST",
        "/#credentials",
    ]
    methods = ["GET", "HEAD", "OPTIONS", "POST", "PUT", "PATCH", "DELETE"]
    tokens = itertools.cycle(
        [
            [],
            [("X-Auth-Token", "bad")],
            [("X_Auth_Token", "bad")],
            [("X-Auth-Token", "a"), ("X-Auth-Token", "b")],
            [("X-Auth-Token", "a" * 9000)],
        ]
    )
    statuses = Counter(
        gateway.request(method, target, headers=next(tokens), body={}).status
        for target, method in itertools.product(targets, methods)
    )
    stop(gateway)
    assert statuses[200] and statuses[401]
    # Keystone crashes on some writes with a doubled slash, and their outcome cannot be known.
    events = [event for event in events_in(file) if "path" in event]
    assert {(e["path"], e["status"], e["outcome"]) for e in events} <= {
        ("/v3//credentials/x", 500, "unknown")
    }
    done = trustgate("report", "events", "--strict", "--caller", cloud.admin.id, file)
    assert done.returncode == 0, done.stdout


def test_a_members_flood_is_counted_and_hides_nothing(audited, keystone, cloud, file):
    flooder, victim = cloud.user(role="admin"), cloud.user()
    seed = cloud.totp_seed(victim)
    gateway = audited(keystone)
    fields = [("X-Auth-Token", flooder.token)]
    floods = at_once(4, lambda _: flood(gateway, victim.as_trustor, fields, 400))
    assert floods == [{403}] * 4

    denial = gateway.get(victim.as_trustor, cloud.bob.token)
    deletion = gateway.request("DELETE", f"{CREDENTIALS}/{seed['id']}", flooder.token)
    *_, of_denial, _started, of_deletion = events_in(file)
    assert (denial.status, of_denial["caller"]) == (403, cloud.bob.id)
    assert (deletion.status, of_deletion["outcome"]) == (204, "changed")
    failure = gateway.request("DELETE", f"{CREDENTIALS}/{seed['id']}", flooder.token)
    assert failure.status == 404 and "seq" in line_of(gateway, failure)
    assert gateway.metric("failed_attempts_suppressed_total") == 600
    stop(gateway)

    events = [e for e in events_in(file) if e.get("caller") == flooder.id]
    assert Counter(e.get("outcome", e["message"]) for e in events) == {
        "refused": BUDGET,
        "write started": 2,
        "changed": 1,
        "nothing": 1,
        SUPPRESSED: 2,
    }
    counts = [e.get("count") for e in events if e["message"] == SUPPRESSED]
    assert counts == [None, 600]
    for log in (file, gateway.log):
        flags = [
            "--strict",
            "--format=json",
            "--outcome=refused",
            "--caller",
            flooder.id,
        ]
        done = trustgate("report", "access", *flags, log)
        assert done.returncode == 0
        assert [row["count"] for row in json.loads(done.stdout)] == [BUDGET]
        assert (
            f"Note: 600 more failed attempt(s) by {flooder.name}@Default" in done.stderr
        )


def test_a_users_writes_have_no_budget(audited, upstream, file):
    upstream.on["other"] = lambda call: call.reply(204 if "ok" in call.target else 403)
    gateway, token = audited(upstream, "audit"), [("X-Auth-Token", "t")]
    assert flood(gateway, "/v3/domains/ok/config", token, 1100, "PUT") == {204}
    at_once(4, lambda _: flood(gateway, "/v3/domains/d/config", token, 300, "PUT"))
    stop(gateway)
    outcomes = Counter(event.get("outcome") for event in events_in(file))
    assert (outcomes["changed"], outcomes["refused"]) == (1100, 1200)
    assert messages(file)["write started"] == 2300
    assert SUPPRESSED not in messages(file)


def test_an_enforced_exemption_keeps_its_guarantees(audited, upstream, file):
    gateway = audited(upstream, exempt=["me"], policy={"mode": "enforce"})
    use_up_budget(gateway, "t")
    upstream.on["other"] = lambda call: call.reply(403, error_body(403))
    assert gateway.request("PUT", "/v3/domains/d/config", "t").status == 403
    started, result = events_in(file)[-2:]
    assert (result["started_seq"], result["outcome"]) == (started["seq"], "refused")


def test_the_budget_changes_no_reply_while_the_log_fails(audited, upstream, file):
    gateway = audited(upstream, takeover={"mode": "enforce", "exempt_user_ids": ["me"]})
    use_up_budget(gateway, "t")
    link = file.with_name("link")
    link.symlink_to("/dev/full")
    link.rename(file)
    gateway.logged(message="cannot write the log")
    reply = gateway.request("PUT", "/v3/domains/d/config", "t")
    assert_rejection(reply, 503, "must be recorded")
    assert upstream.seen("other") == []


def test_unidentified_callers_share_a_budget(audited, upstream, file):
    upstream.on["validate"] = lambda call: call.reply(500)
    upstream.on["other"] = lambda call: call.reply(204 if "ok" in call.target else 500)
    gateway = audited(upstream)
    assert flood(gateway, THEIRS, [("X-Auth-Token", "t")], 900) == {503}
    assert flood(gateway, f"{CREDENTIALS}/c", [], 200, "DELETE") == {500}
    assert gateway.request("DELETE", f"{CREDENTIALS}/ok").status == 204
    assert gateway.metric("failed_attempts_suppressed_total") == 0
    stop(gateway)
    *_, deletion, count, _ = events_in(file)
    assert (deletion["outcome"], count["count"]) == ("changed", 100)
    assert "caller" not in count and messages(file)["request"] == BUDGET + 1
    for log in (file, gateway.log):
        done = trustgate("report", "access", "--strict", "--format=json", log)
        assert done.returncode == 3
        assert "Gap: 100 request(s) by unidentified callers" in done.stderr
        assert [row["count"] for row in json.loads(done.stdout)] == [1, 100]


def test_own_reads_for_the_rollout_have_a_silent_budget(audited, upstream, file):
    gateway = audited(upstream, "audit")
    assert flood(gateway, LIST, [("X-Auth-Token", "t")], 1100) == {200}
    gateway.get(THEIRS, "t")
    stop(gateway)
    outcomes = Counter(event.get("outcome") for event in events_in(file))
    assert (outcomes["own"], outcomes["nothing"]) == (BUDGET, 1)
    assert SUPPRESSED not in messages(file)


def test_an_interval_ends_with_a_count_and_a_new_budget(start, upstream, clock):
    gateway = start(upstream, launcher=clock.launcher, server={"threads": 1})
    use_up_budget(gateway, "t")
    gateway.get(THEIRS, "t")
    clock.advance(601)

    def is_recorded():
        gateway.get(THEIRS, "t")
        return gateway.metric("audit_events_total") > BUDGET

    wait_until(is_recorded, "a new budget")
    count = gateway.metric("failed_attempts_suppressed_total")
    assert count and gateway.logged(message=SUPPRESSED, count=count)["caller"] == "me"
