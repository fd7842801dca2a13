"""Mistakes that real deployments make, and what `check` and `rollout` say about them."""

import tomllib
from datetime import UTC, datetime, timedelta

import pytest
from lab.cloud import LIST
from support.checks import line_of, trustgate
from support.scripted import error_body


def exemption(days=1, **fields):
    expires = datetime.now(UTC) + timedelta(days=days)
    entry = {"user_id": "a" * 32, "owner_id": "b" * 32, "rules": ["trust_list"]}
    return {"temporary_exemptions": [entry | {"expires": expires.isoformat()} | fields]}


@pytest.mark.parametrize("flags", [(), ("--offline",)])
@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (exemption(user_id="helpdesk"), '[0].user_id: "helpdesk" looks like a name'),
        (exemption(owner_id="alice"), '[0].owner_id: "alice" looks like a name'),
        (exemption(3650, owner_id="*"), "opens every user for more than 7 days"),
        (exemption(owner_id="*"), None),
    ],
)
def test_warnings_about_a_temporary_exemption(check, flags, policy, words):
    lines = check(*flags, policy=policy).splitlines()
    warnings = [line for line in lines if line.startswith("warning: policy")]
    assert [words in line for line in warnings] == ([True] if words else [])


@pytest.mark.parametrize(
    "settings",
    [
        {"credentials": {"mode": False}},
        {"policy": exemption(comment=4711.0)},
        {"policy": {"exempt_user_ids": [4711.0]}},
    ],
)
def test_a_value_that_yaml_has_converted(check, settings):
    assert "Quote the value" in check("--offline", **settings)


def test_no_arguments():
    done = trustgate("check")
    assert done.returncode == 1 and "--config" in done.stdout
    assert "keystone.urls" not in done.stdout


def test_recording_without_an_audit_file(check):
    note, changes = "note: audit_log.file is not set", {"mode": "audit"}
    assert note in check("--offline", changes=changes)
    assert note not in check(
        "--offline", changes=changes, audit_log={"file": "audit.log"}
    )
    assert note not in check("--offline")


@pytest.mark.parametrize(
    ("versions", "works"), [(["v3.14"], True), (["v3.14", "v4.0"], False)]
)
def test_a_server_with_another_api_version(check, upstream, versions, works):
    root = {"versions": {"values": [{"id": version} for version in versions]}}
    documents = {"/": root, "/v3": {"version": {"id": "v3.14"}}}

    def answer(call):
        if call.target in documents:
            return call.reply(200, documents[call.target])
        return call.reply(404, error_body(404))

    upstream.on["other"] = answer
    upstream.on["validate"] = lambda call: call.reply(401, error_body(401))
    report = check(keystone={"urls": [upstream.url]})
    assert ("is a Keystone, and healthy" in report) == works
    assert ('also serves the API version "v4.0"' in report) != works


def test_an_ipv4_mapped_range_is_the_ipv4_range(start, keystone, cloud):
    gateway = start(keystone, server={"trusted_proxies": ["::ffff:127.0.0.0/120"]})
    headers = {"X-Forwarded-For": "192.0.2.7"}
    reply = gateway.get(LIST, cloud.admin.token, headers=headers)
    assert line_of(gateway, reply)["client"] == "192.0.2.7"
    for network, is_found in (
        ("::ffff:192.0.2.0/120", True),
        ("::ffff:192.0.2.0/126", False),
    ):
        done = trustgate("report", "events", "--client", network, gateway.log)
        assert ("192.0.2.7" in done.stdout) == is_found


def test_rollout_proposes_own_lists_before_an_exemption(start, keystone, cloud):
    gateway = start(keystone, policy={"mode": "audit"})
    line_of(gateway, gateway.get(LIST, cloud.admin.token))
    advice = trustgate("report", "rollout", gateway.log).stdout.split("\n\n")[1]
    assert list(tomllib.loads(advice)["policy"]) == ["unfiltered", "exempt_user_ids"]

    gateway.configure({"policy": {"mode": "enforce", "unfiltered": "own"}})
    gateway.reload()
    assert cloud.admin_to_carol in gateway.get(LIST, cloud.admin.token).trust_ids()
