"""Ids and ownership on MariaDB and memcached, judged by the replies and the database."""

import hashlib
import json
import random
import uuid
from collections import Counter, defaultdict
from urllib.parse import quote

import pytest
from lab.cloud import LIST, expect
from lab.gateway import FURTHER_RULES
from lab.wire import Http1, head
from support.checks import assert_rejection, line_of, trustgate
from support.world import CREDENTIALS, World, items_in

ENFORCE = {rule: {"mode": "enforce"} for rule in FURTHER_RULES}
MIXES, REQUESTS = 10, 30

pytestmark = pytest.mark.mariadb


@pytest.fixture(scope="module")
def world(mariadb_keystone, mariadb_cloud):
    return World(mariadb_keystone, mariadb_cloud)


def test_whatever_enforcing_would_refuse_or_shorten_is_foretold(start, keystone, world):
    rng, foretold = random.Random(1), Counter()
    for _ in range(MIXES):
        settings = world.settings(rng)
        on_trial = start(keystone, **settings)
        for section in settings.values():
            if section.get("mode") == "audit":
                section["mode"] = "enforce"
        enforcing = start(keystone, **settings)
        for _ in range(REQUESTS):
            request = world.request(rng)
            then, now = request.send(enforcing), request.send(on_trial)
            if request.method == "DELETE":
                assert then.header("Server") and now.header("Server"), (
                    "Keystone answers"
                )
            is_shortened = (
                request.method == "GET" and items_in(now).keys() - items_in(then).keys()
            )
            if now.status < 300 and (then.status >= 400 or is_shortened):
                line = line_of(on_trial, now)
                assert line["decision"].startswith("would_") and "seq" in line, request
                foretold[line["rule"]] += 1
    assert len(foretold) == 4, foretold


def test_the_outcome_is_what_the_reply_and_the_database_show(start, keystone, world):
    rng, outcomes = random.Random(2), Counter()
    for _ in range(MIXES):
        settings = world.settings(rng)
        gateway = start(keystone, **settings)
        series, effects = gateway.series(), defaultdict(set)
        for _ in range(2 * REQUESTS):
            request = world.request(rng)
            if settings.get(request.rule, {}).get("mode") == "off":
                continue
            caller, before = request.caller, world.accounts()
            reply, after = request.send(gateway), world.accounts()
            changed = {user for user in after if after[user] != before[user]} - {
                caller.person
            }
            seen = set()
            for owners in items_in(reply).values():
                if caller.person not in owners or (
                    caller.actor and caller.user.id in owners
                ):
                    seen |= owners - {caller.person}

            line = line_of(gateway, reply)
            named = {
                user.lower()
                for user in [line.get("owner", "anybody"), *line.get("shown", [])]
            }
            if changed and request.method == "DELETE":
                assert (line["decision"], line["outcome"]) == ("allow", "changed"), (
                    request
                )
                # Under another spelling of its id, the item's owner cannot be trusted.
                if "owner" not in line:
                    changed = {"anybody"}
                assert changed <= named, request
                outcomes["deleted"] += 1
            elif changed:
                assert line["outcome"] == "changed" and changed <= named, request
            elif seen:
                assert line["outcome"] == "shown" and seen <= named, request
            elif reply.status >= 400:
                assert line["outcome"] in ("own", "refused", "nothing"), request
            if changed or seen:
                assert "seq" in line
                outcomes[line["outcome"], bool(caller.actor)] += 1
                effects[request.rule] |= {
                    (line["request_id"], user.strip()) for user in changed or seen
                }
        for rule, expected in effects.items():
            done = trustgate(
                "report", "events", gateway.log, "--rule", rule, "--format=json"
            )
            reported = {
                (row["request_id"], (row["owner"] or "anybody"))
                for row in json.loads(done.stdout)
                if row["outcome"] in ("changed", "shown")
            }
            assert expected <= reported, rule
        assert gateway.series() == series, "each series starts at 0"
    assert (
        min(
            outcomes[kind]
            for kind in [
                "deleted",
                ("changed", False),
                ("shown", False),
                ("shown", True),
            ]
        )
        > 3
    ), outcomes


def test_an_id_in_another_spelling_is_never_ones_own(start, keystone, cloud):
    gateway, admin, alice = (
        start(keystone, **ENFORCE),
        cloud.user(role="admin"),
        cloud.user(),
    )
    cloud.trust(alice, cloud.bob)
    for spelled in (alice.id.upper(), f"{alice.id}%20"):
        for method, target, body in [
            ("GET", f"{LIST}?trustor_user_id={spelled}", None),
            ("GET", f"/v3/users/{spelled}/credentials/OS-EC2", None),
            ("PATCH", f"/v3/users/{spelled}", {"user": {"note": spelled}}),
        ]:
            assert_rejection(
                gateway.request(method, target, admin.token, body=body), 403
            )
            expect(200, cloud.call(method, target, admin.token, body=body))
        (stored,) = keystone.site.query(
            f"SELECT extra FROM user WHERE id = '{alice.id}'"
        )
        assert spelled in stored[0]


class WanderingKey:
    """An EC2 key's id is the hash of its access key, so it can pass from one user to another."""

    def __init__(self, cloud):
        self.cloud, self.access = cloud, uuid.uuid4().hex
        self.id = hashlib.sha256(self.access.encode()).hexdigest()

    def body(self, secret):
        return {
            "credential": {
                "blob": json.dumps({"access": self.access, "secret": secret})
            }
        }

    def make_for(self, user):
        fields = {
            "type": "ec2",
            "user_id": user.id,
            "project_id": self.cloud.projects["demo"],
        }
        self.cloud.create(
            CREDENTIALS, credential=fields | self.body("first")["credential"]
        )

    def pass_to(self, user):
        expect(
            204,
            self.cloud.call(
                "DELETE", f"{CREDENTIALS}/{self.id}", self.cloud.admin.token
            ),
        )
        self.make_for(user)

    def stored(self, keystone):
        return keystone.site.query(
            f"SELECT user_id, encrypted_blob FROM credential WHERE id = '{self.id}'"
        )


@pytest.fixture
def key(cloud):
    key = WanderingKey(cloud)
    key.make_for(cloud.admin)
    return key


def test_a_key_that_changes_hands_during_a_slow_body_is_not_replaced(
    start, keystone, cloud, key
):
    gateway, body = (
        start(keystone, **ENFORCE),
        json.dumps(key.body("the admin's")).encode(),
    )
    fields = [
        ("Host", "k"),
        ("X-Auth-Token", cloud.admin.token),
        ("Expect", "100-continue"),
    ]
    fields += [("Content-Type", "application/json"), ("Content-Length", str(len(body)))]
    with Http1(gateway) as client:
        client.send(head("PATCH", f"{CREDENTIALS}/{key.id}", fields))
        assert client.reader.peek().startswith(b"HTTP/1.1 100 ")
        key.pass_to(cloud.alice)
        hers = key.stored(keystone)
        client.send(body)
        assert_rejection(client.reply(), 403)
    assert key.stored(keystone) == hers
    line = gateway.logged(status=403)
    assert (line["owner"], line["outcome"]) == (cloud.alice.id, "refused")


def test_a_lookup_that_is_cached_under_another_spelling_does_not_count(
    start, keystone, cloud, key
):
    gateway, path = start(keystone, **ENFORCE), f"{CREDENTIALS}/{key.id.upper()}"
    expect(200, cloud.call("GET", path, cloud.admin.token))
    key.pass_to(cloud.alice)
    hers = key.stored(keystone)
    stale = cloud.call("GET", path, cloud.admin.token).json()["credential"]
    assert stale["user_id"] == cloud.admin.id, (
        "the control: the cache still has the old owner"
    )

    assert_rejection(
        gateway.request("PATCH", path, cloud.admin.token, body=key.body("his")), 403
    )
    assert key.stored(keystone) == hers


def test_a_change_that_takeover_logs_is_in_the_report_for_credentials(
    start, keystone, cloud
):
    exempt = {"mode": "enforce", "exempt_user_ids": [cloud.admin.id]}
    gateway, alice = (
        start(keystone, credentials=exempt, takeover={"mode": "audit"}),
        cloud.user(),
    )
    body = {
        "credential": {"blob": json.dumps({"trust_id": cloud.trust(cloud.bob, alice)})}
    }
    path = f"{CREDENTIALS}/{cloud.totp_seed(alice)['id']}"
    expect(200, gateway.request("PATCH", path, cloud.admin.token, body=body))
    done = trustgate(
        "report",
        "access",
        gateway.log,
        "--rule=credentials",
        "--owner",
        alice.id,
        "--format=json",
    )
    assert [(row["rule"], row["outcome"]) for row in json.loads(done.stdout)] == [
        ("takeover", "changed")
    ]


def test_the_report_finds_a_change_under_any_spelling_of_an_id(start, keystone, cloud):
    gateway = start(keystone, **{rule: {"mode": "audit"} for rule in FURTHER_RULES})
    alice, admin = cloud.user(), cloud.admin.token
    for spelled in (alice.id.upper(), f"{alice.id} "):
        seed = {"credential": {"type": "totp", "user_id": spelled, "blob": "SEED"}}
        expect(201, gateway.request("POST", CREDENTIALS, admin, body=seed))
        password = {"user": {"password": "the admin's"}}
        line_of(
            gateway,
            expect(
                200,
                gateway.request(
                    "PATCH", f"/v3/users/{quote(spelled)}", admin, body=password
                ),
            ),
        )
    done = trustgate(
        "report",
        "access",
        gateway.log,
        "--owner",
        alice.id,
        "--format=json",
        "--strict",
    )
    rows = [(row["outcome"], row["count"]) for row in json.loads(done.stdout)]
    assert (done.returncode, rows) == (0, [("changed", 4)])
