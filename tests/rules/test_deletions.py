"""Deleting a trust or a credential is recorded, and is never refused."""

import json

import pytest
from lab.cloud import LIST
from lab.gateway import FURTHER_RULES, Gateway
from support.checks import calls_to, line_of, trustgate
from support.scripted import error_body

CREDENTIALS = "/v3/credentials"
ENFORCE = {rule: {"mode": "enforce"} for rule in FURTHER_RULES}


def items_of(cloud, user, trustee):
    return [
        f"{CREDENTIALS}/{cloud.totp_seed(user)['id']}",
        f"/v3/users/{user.id}/credentials/OS-EC2/{cloud.ec2_key(user)['access']}",
        f"{LIST}/{cloud.trust(user, trustee)}",
    ]


@pytest.mark.parametrize("mode", ["audit", "enforce"])
@pytest.mark.parametrize("is_exempt", [False, True])
def test_an_admins_deletions_are_changes(start, keystone, cloud, mode, is_exempt):
    rule = {"mode": mode, "exempt_user_ids": [cloud.admin.id] * is_exempt}
    gateway = start(keystone, **dict.fromkeys(FURTHER_RULES, rule))
    alice, bob = cloud.user(), cloud.user()
    for path, item_type in zip(
        items_of(cloud, alice, bob), ["totp", "ec2", "trust"], strict=True
    ):
        reply = gateway.request("DELETE", path, cloud.admin.token)
        line = line_of(gateway, reply)
        assert (reply.status, line["decision"], line["reason"]) == (
            204,
            "allow",
            "deletion",
        )
        assert (line["caller"], line["owner"], line["outcome"]) == (
            cloud.admin.id,
            alice.id,
            "changed",
        )
        assert (line["item_id"], line.get("item_type")) == (
            path.split("/")[-1],
            item_type,
        )
        assert gateway.logged(seq=line["started_seq"])["message"] == "write started"

    def changes(*flags):
        done = trustgate(
            "report", "events", gateway.log, "--format=json", "--strict", *flags
        )
        assert done.returncode == 0, done.stderr
        return [(row["rule"], row["outcome"]) for row in json.loads(done.stdout)]

    trust = [("single_trust", "changed")]
    assert changes("--owner", alice.id) == [("credentials", "changed")] * 2 + trust
    assert changes("--owner", bob.id) == trust
    assert trustgate("report", "rollout", gateway.log, "--format=json").stdout == "[]\n"


def test_ones_own_deletions_are_no_events(start, keystone, cloud):
    gateway, alice = start(keystone, **ENFORCE), cloud.user()
    for path in items_of(cloud, alice, cloud.bob):
        line = line_of(gateway, gateway.request("DELETE", path, alice.token))
        assert (line["status"], line["reason"], line["outcome"]) == (
            204,
            "owner",
            "own",
        )
    assert [line["seq"] for line in gateway.lines() if "seq" in line] == [1, 2]


def test_keystones_refusals_come_back_as_they_are(start, keystone, cloud):
    gateway, alice = start(keystone, **ENFORCE), cloud.user()
    for path in items_of(cloud, alice, cloud.bob):
        for target, token in [
            (path, cloud.carol.token),
            (path, "bad"),
            (path, None),
            (f"{path}0", cloud.admin.token),
        ]:
            direct, gated = (
                way.request("DELETE", target, token) for way in (cloud.address, gateway)
            )
            assert direct.status in (401, 403, 404)
            assert (gated.status, gated.body) == (direct.status, direct.body)
            assert line_of(gateway, gated)["outcome"] in ("refused", "nothing")
    done = trustgate("report", "access", gateway.log, "--format=json")
    assert {row["outcome"] for row in json.loads(done.stdout)} == {"refused"}


def test_with_the_rules_off_nothing_is_looked_up(gateway, keystone, cloud):
    paths = items_of(cloud, cloud.user(), cloud.bob)
    with calls_to(keystone) as calls:
        for path in paths:
            assert gateway.request("DELETE", path, cloud.admin.token).status == 204
    assert calls == [f"DELETE {path}" for path in paths]


LOOKUP_FAULTS = {
    "refused": lambda call: call.reply(403, error_body(403)),
    "broken": lambda call: call.reset(),
    "unreadable": lambda call: call.reply(200, b"<html>"),
    "another spelling": lambda call: call.reply(
        200, {"credential": {"id": "C", "user_id": "me"}}
    ),
}


@pytest.mark.parametrize("fault", [*LOOKUP_FAULTS, "introspection"])
def test_an_unknown_caller_or_owner_may_be_anybody(start, upstream, fault):
    look_up = LOOKUP_FAULTS.get(fault)
    upstream.on["other"] = lambda call: (
        call.reply(204) if call.command == "DELETE" else look_up(call)
    )
    if fault == "introspection":
        upstream.on["validate"] = lambda call: call.reply(500)
    gateway = start(upstream, **ENFORCE)
    assert (
        gateway.request("DELETE", f"{CREDENTIALS}/c?user_id=decoy", "t").status == 204
    )
    line = gateway.logged(message="request")
    assert (line["decision"], line["reason"], line["outcome"]) == (
        "allow",
        "deletion",
        "changed",
    )
    someone = "a" * 32
    done = trustgate(
        "report", "access", gateway.log, "--owner", someone, "--format=json"
    )
    assert [(row["owner"], row["outcome"]) for row in json.loads(done.stdout)] == [
        (someone, "unknown")
    ]


def test_a_failing_log_stops_no_deletion(keystone, cloud, tmp_path):
    gateway = Gateway(
        tmp_path, [keystone.url], {**ENFORCE, "audit_log": {"file": "/dev/full"}}
    )
    with gateway.start():
        gateway.logged(message="cannot write the log")
        for path in items_of(cloud, cloud.user(), cloud.bob):
            assert gateway.request("DELETE", path, cloud.admin.token).status == 204
