"""Temporary exemptions, on MariaDB."""

import json
from datetime import UTC, datetime, timedelta
from urllib.parse import quote

import pytest
from lab.cloud import LIST, expect
from lab.gateway import FURTHER_RULES
from lab.takeover import FEDERATION
from lab.wire import Http1, head
from support.checks import assert_rejection, line_of, report_rows, trustgate

CREDENTIALS = "/v3/credentials"
ENFORCE = {rule: {"mode": "enforce"} for rule in FURTHER_RULES}
PASSWORD = {"user": {"password": "the new one"}}

pytestmark = pytest.mark.mariadb


@pytest.fixture(scope="module")
def desk(mariadb_cloud):
    return mariadb_cloud.user(role="admin")


def entry(user, owner_id, seconds=3600, **fields):
    expires = (datetime.now(UTC) + timedelta(seconds=seconds)).isoformat()
    usual = {"user_id": user.id, "owner_id": owner_id, "expires": expires}
    return usual | {"rules": ["trust_list", *FURTHER_RULES]} | fields


def exempting(*entries):
    return {"policy": {"temporary_exemptions": list(entries)}, **ENFORCE}


def new_seed(user_id, **fields):
    return {"credential": {"type": "totp", "user_id": user_id, "blob": "b"} | fields}


def test_a_help_desk_resets_one_lost_seed(start, keystone, cloud, desk):
    alice = cloud.user()
    lost = cloud.totp_seed(alice)
    ticket = entry(desk, alice.id, comment="Ticket 4711", rules="credentials, takeover")
    expired = entry(desk, cloud.bob.id, -1)
    gateway = start(keystone, **exempting(ticket, expired))

    listed = gateway.get(f"{CREDENTIALS}?user_id={alice.id}", desk.token)
    assert listed.json()["credentials"][0]["id"] == lost["id"]
    expect(204, gateway.request("DELETE", f"{CREDENTIALS}/{lost['id']}", desk.token))
    made = gateway.request("POST", CREDENTIALS, desk.token, body=new_seed(alice.id))
    for reply, outcome in [(listed, "shown"), (expect(201, made), "changed")]:
        line = line_of(gateway, reply)
        assert (line["decision"], line["reason"], line["comment"]) == (
            "exempt",
            "exempt_temporary",
            "Ticket 4711",
        )
        labels = {"outcome": outcome, "reason": "exempt_temporary"}
        assert line["outcome"] == outcome
        assert gateway.metric("audit_events_total", **labels) == 1
    assert_rejection(gateway.get(alice.as_trustor, desk.token), 403)
    (in_force,) = gateway.logged(message="rules in force")["temporary_exemptions"]
    assert (in_force["owner_id"], in_force["rules"]) == (
        alice.id,
        ["credentials", "takeover"],
    )


def test_it_opens_nothing_of_any_other_user(start, keystone, cloud, desk):
    alice, bob = cloud.user(), cloud.user()
    own, key = cloud.totp_seed(alice), cloud.ec2_key(bob)
    trust = cloud.trust(bob, cloud.carol, impersonation=True)
    chief = cloud.user(role="admin")
    as_chief = cloud.trust_token(bob, cloud.trust(chief, bob, impersonation=True))
    entries = [entry(desk, user.id) for user in (alice, cloud.service, chief)]
    entries.append(entry(chief, "*"))
    gateway = start(keystone, auth=cloud.service.auth_config(), **exempting(*entries))
    with_trust = json.dumps({"access": "a", "secret": "s", "trust_id": trust})
    hers = f"{CREDENTIALS}/{own['id']}"
    for method, path, body in [
        ("GET", f"{CREDENTIALS}?user_id={bob.id}", None),
        ("GET", f"{CREDENTIALS}?user_id={alice.id}&user_id={bob.id}", None),
        ("GET", f"{CREDENTIALS}/{key['id']}?user_id={alice.id}", None),
        ("GET", f"/v3/users/{alice.id}/credentials/OS-EC2/{key['access']}", None),
        ("GET", f"{alice.as_trustee}&trustor_user_id={bob.id}", None),
        ("GET", LIST, None),
        ("GET", f"{LIST}/{trust}", None),
        ("POST", CREDENTIALS, new_seed(bob.id)),
        ("POST", CREDENTIALS, new_seed(alice.id, type="ec2", blob=with_trust)),
        ("PATCH", hers, {"credential": {"blob": with_trust}}),
        ("PATCH", hers, {"credential": {"user-id": bob.id}}),
        ("PATCH", f"/v3/users/{alice.id}", {"user": {"id": bob.id, "password": "p"}}),
        ("PATCH", f"/v3/users/{quote(alice.id + ' ')}", PASSWORD),
        ("PATCH", f"/v3/users/{cloud.service.id}", PASSWORD),
        ("PATCH", f"/v3/users/{chief.id}", PASSWORD),
        ("PUT", f"{FEDERATION}/mappings/{alice.id}", {"mapping": {}}),
        ("PUT", "/v3/domains/default/config", {"config": {}}),
    ]:
        assert_rejection(gateway.request(method, path, desk.token, body=body), 403)
    assert gateway.get(CREDENTIALS, desk.token).json()["credentials"] == []
    expect(200, gateway.get(hers, desk.token))
    expect(200, gateway.get(hers, chief.token))
    assert_rejection(gateway.get(bob.as_trustor, as_chief), 403)


def test_reports_show_what_a_ticket_was_used_for(start, keystone, cloud, desk):
    gateway, alice = start(keystone, **ENFORCE), cloud.user()
    gateway.configure(exempting(entry(desk, alice.id, comment="Ticket 4711")))
    gateway.reload()
    expect(
        201, gateway.request("POST", CREDENTIALS, desk.token, body=new_seed(alice.id))
    )
    (row,) = report_rows(gateway.log)
    assert (row["reason"], row["comment"]) == ("exempt_temporary", "Ticket 4711")
    table = trustgate("report", "events", gateway.log)
    assert "Ticket 4711" in table.stdout
    text = trustgate("report", "events", "--format=text", gateway.log).stdout
    assert f"added a TOTP seed for {alice.id[:8]}… (Ticket 4711)\n" in text


def test_it_ends_without_a_reload(start, keystone, cloud, desk, clock):
    gateway = start(keystone, launcher=clock.launcher)
    expect(403, gateway.get(cloud.alice.as_trustor, desk.token))
    gateway.configure(exempting(entry(desk, cloud.alice.id, 100)))
    gateway.reload()
    expect(200, gateway.get(cloud.alice.as_trustor, desk.token))
    clock.advance(100)
    assert_rejection(gateway.get(cloud.alice.as_trustor, desk.token), 403)


ENTRY = """[[policy.temporary_exemptions]]
user_id = "desk"
owner_id = "alice"
rules = ["credentials"]
expires = 2999-01-01T00:00:00Z
"""


@pytest.mark.parametrize(
    ("old", "new", "line", "fix"),
    [
        ('owner_id = "alice"', "", 0, "set owner_id to"),
        ('"desk"', '"*"', 0, "set user_id to"),
        ("expires = 2999-01-01T00:00:00Z", "", 0, "set expires to"),
        ('["credentials"]', "[]", 0, "set rules to"),
        ("00Z", "00", 4, "expected a time with an offset"),
        ("T00:00:00Z", "", 4, "expected a time with an offset"),
        ('"credentials"', '"secrets"', 3, "expected trust_list, single_trust"),
        ('"credentials"', '"changes"', 3, "changes only records"),
        ("00Z", f'00Z\ncomment = "{"x" * 201}"', 5, "at most 200 characters"),
    ],
)
def test_a_bad_entry_names_its_line_and_keeps_the_old_policy(
    start, upstream, old, new, line, fix
):
    gateway = start(upstream)
    hashes = {series for series in gateway.series() if "policy_info" in series}
    before = gateway.config.read_text() + ENTRY
    gateway.config.write_text(before + ENTRY.replace(old, new))
    gateway.reload()
    detail = gateway.logged(message="reload failed; the old settings stay")["detail"]
    assert f".toml:{len(before.splitlines()) + 1 + line}: " in detail and fix in detail
    assert len(hashes) == 1 and hashes <= gateway.series()


def test_replicas_have_the_same_hash_until_one_is_reloaded(start, upstream):
    def hashes(gateway):
        return [series for series in gateway.series() if "policy_info" in series]

    first, second = start(upstream), start(upstream)
    assert hashes(first) == hashes(second)
    first.config.write_text(first.config.read_text() + ENTRY)
    first.reload()
    assert len(hashes(first)) == 1 and hashes(first) != hashes(second)


def test_check_describes_and_verifies_each_entry(check, cloud, desk):
    entries = [entry(desk, "alice"), entry(desk, "*", -1), entry(cloud.bob, desk.id)]
    report = check(auth=cloud.admin.auth_config(), **exempting(*entries))
    assert f"[0]: {desk.id} may act as alice under trust_list, single_trust" in report
    assert '[0].owner_id: "alice" is not the id of a user' in report
    assert "note: policy.temporary_exemptions[1]: it expired at" in report
    assert "[2]: it has no effect, because its owner is exempt too" in report
    mistyped = check(
        auth=cloud.service.auth_config(), policy={"exempt_user_ids": ["0" * 32]}
    )
    assert "note: cannot verify 1 exempt id(s)" in mistyped and "user show" in mistyped


def test_it_cannot_be_kept_alive_by_a_body_that_is_held_back(
    start, keystone, cloud, desk, clock
):
    settings = exempting(entry(desk, cloud.alice.id, 100))
    gateway = start(
        keystone, launcher=clock.launcher, server={"body_timeout": "1h"}, **settings
    )
    fields = [
        ("Host", "k"),
        ("X-Auth-Token", desk.token),
        ("Content-Length", 1),
        ("Expect", "100-continue"),
    ]
    for seconds, status in [(0, 200), (100, 403)]:
        with Http1(gateway) as client:
            client.send(head("GET", f"{CREDENTIALS}?user_id={cloud.alice.id}", fields))
            assert b" 100 " in client.reader.peek()
            clock.advance(seconds)
            client.send(b"x")
            assert client.reply().status == status
