"""The log says who saw whose, and says so when it cannot."""

import json
import os
import select
import signal

import pytest
from lab.cloud import LIST
from lab.gateway import Gateway
from lab.process import wait_until
from support.checks import assert_rejection, calls_to, flood, line_of
from support.scripted import MINE, THEIRS, token_body

CREDENTIALS = "/v3/credentials"
RULES = ["policy", "single_trust", "credentials"]
EXEMPT_ME = {"mode": "enforce", "exempt_user_ids": ["me"]}


def line_for(gateway, target, token, method="GET", **options):
    count = len(gateway.lines(message="request"))
    reply = gateway.request(method, target, token, **options)
    lines = wait_until(lambda: gateway.lines(message="request")[count:], "its line")
    assert lines[0]["status"] == reply.status
    return lines[0]


@pytest.fixture(scope="module")
def pair(sqlite_cloud):
    owner, trustee = sqlite_cloud.user(), sqlite_cloud.user()
    return (
        owner,
        trustee,
        sqlite_cloud.trust(owner, trustee),
        sqlite_cloud.ec2_key(owner),
    )


@pytest.mark.parametrize("mode", ["audit", "enforce"])
def test_shown_is_whose_items_were_in_the_reply(start, keystone, cloud, pair, mode):
    (owner, trustee, trust, key), admin = pair, cloud.admin
    exempt = [admin.id, trustee.id, cloud.carol.id] * (mode == "enforce")
    gateway = start(
        keystone, **{rule: {"mode": mode, "exempt_user_ids": exempt} for rule in RULES}
    )
    parties, ec2 = (
        sorted([owner.id, trustee.id]),
        f"/v3/users/{owner.id}/credentials/OS-EC2",
    )
    everybody = cloud.address.get(CREDENTIALS, admin.token).json()["credentials"]
    everybody = sorted({item["user_id"] for item in everybody} - {admin.id})
    assert owner.id in everybody
    for caller, target, shown in [
        (admin, owner.as_trustor, parties),
        (admin, owner.as_trustee, []),
        (admin, f"{LIST}/{trust}", parties),
        (admin, CREDENTIALS, everybody),
        (admin, f"{CREDENTIALS}/{key['id']}", [owner.id]),
        (admin, ec2, [owner.id]),
        (admin, f"{ec2}/{key['access']}", [owner.id]),
        (cloud.carol, CREDENTIALS, []),
        (cloud.carol, f"{CREDENTIALS}?user_id={owner.id}", []),
        (trustee, f"{LIST}/{trust}", [] if exempt else None),
    ]:
        gateway.get(MINE, caller.token)
        wait_until(
            lambda c=caller: gateway.lines()[-1].get("filters") == MINE.split("?")[1],
            "it",
        )
        with calls_to(keystone) as calls:
            line = line_for(gateway, target, caller.token)
        assert (line["status"], line.get("shown"), len(calls)) == (200, shown, 1), (
            target
        )
        assert line.get("shown_count") == (None if shown is None else len(shown))
        assert line["caller_name"] == f"{caller.name}@Default"
    assert line_for(gateway, f"{LIST}/{trust}/roles", admin.token)["shown"] == parties
    assert line_for(gateway, CREDENTIALS, admin.token, "HEAD")["shown"] == []
    assert "shown" not in line_for(gateway, ec2, cloud.carol.token)
    assert "shown" not in line_for(gateway, owner.as_trustor, owner.token)
    assert key["secret"] not in gateway.log.read_text()


def test_a_forwarded_bare_list_says_whose_it_held(start, keystone, cloud, pair):
    gateway = start(keystone, policy={"unfiltered": "forward"})
    assert {pair[0].id, pair[1].id} <= set(
        line_for(gateway, LIST, cloud.admin.token)["shown"]
    )


def test_an_odd_spelling_hides_nothing_in_audit_mode(start, keystone, cloud, pair):
    gateway, admin = start(keystone, policy={"mode": "audit"}), cloud.admin
    for target, reason in [
        (f"{LIST}?trustor_user_id=&trustor_user_id={admin.id}", "own_filter"),
        (f"{LIST}?#", "ambiguous_target"),
    ]:
        line = line_for(gateway, target, admin.token)
        assert (line["reason"], line["caller"]) == (reason, admin.id)
        trusts = cloud.address.get(target, admin.token).json()["trusts"]
        parties = [{t["trustor_user_id"], t["trustee_user_id"]} for t in trusts]
        assert set(line.get("shown", [])) == {
            u for p in parties if admin.id not in p for u in p
        }
    assert pair[0].id in line["shown"]


@pytest.mark.parametrize("is_learned", [False, True])
def test_a_trustee_who_impersonates_is_named(start, keystone, cloud, is_learned):
    gateway, bob, carol = (
        start(keystone, auth=cloud.service.auth_config()),
        cloud.bob,
        cloud.carol,
    )
    body = carol.login_body({"OS-TRUST:trust": {"id": cloud.bob_to_carol}})
    way = gateway if is_learned else cloud.address
    token = way.request("POST", "/v3/auth/tokens", body=body).header("X-Subject-Token")
    gateway.get(bob.as_trustor, token)
    line = gateway.logged(reason="own_filter")
    assert [line[k] for k in ("caller", "actor", "trust_id")] == [
        bob.id,
        carol.id,
        cloud.bob_to_carol,
    ]
    assert "actor" not in line_for(
        gateway, bob.as_trustee, cloud.trust_token(bob, cloud.alice_to_bob)
    )


def test_many_users_are_counted_and_a_huge_list_is_unknown(start, upstream):
    gateway = start(upstream, credentials=EXEMPT_ME)
    body = json.dumps(
        {"credentials": [{"user_id": f"u{n:03}"} for n in range(300)]}
    ).encode()
    upstream.on["other"] = lambda call: call.reply(200, body)
    line = line_for(gateway, CREDENTIALS, "t", headers={"Accept-Encoding": "gzip"})
    assert (line["shown"], line["shown_count"]) == (
        [f"u{n:03}" for n in range(200)],
        300,
    )
    assert upstream.seen("other")[0].headers["Accept-Encoding"] == "identity"

    huge = body.ljust(33 * 2**20)
    unannounced = b"HTTP/1.1 200 OK\r\n\r\n" + huge
    for script in (
        lambda c: c.reply(200, huge),
        lambda c: c.send_and_close(unannounced),
    ):
        upstream.on["other"] = script
        assert "shown" not in line_for(gateway, CREDENTIALS, "t")
    assert gateway.get(CREDENTIALS, "t").body == huge


@pytest.fixture
def piped(upstream, tmp_path, cleanup):
    """Starts a gateway whose log nobody reads yet, and gives the pipe's end too."""

    def piped(**settings):
        unread, pipe = os.pipe()
        gateway = Gateway(tmp_path, [upstream.url], settings)
        cleanup.enter_context(gateway.start(output=pipe))
        os.close(pipe)
        return gateway, cleanup.enter_context(open(unread, "rb", buffering=0))

    return piped


def drain(log):
    """Reads the pipe until it is silent."""
    content = b""
    while select.select([log], [], [], 1)[0] and (more := log.read(2**20)):
        content += more
    return content


def test_a_stalled_log_keeps_events_before_other_lines_and_shows_each_loss(
    piped, upstream
):
    upstream.on["validate"] = lambda call: call.reply(
        200, token_body(call.headers["X-Subject-Token"])
    )
    gateway, log = piped()
    denied = "/long" * 100 + THEIRS
    assert flood(gateway, denied, [], 7000) == {401}
    ordinary_losses = gateway.metric("log_lines_dropped_total")
    for user in "abcdefg":
        assert flood(gateway, denied, [("X-Auth-Token", user)], 1000) == {403}
    dropped = gateway.metric("log_lines_dropped_total")
    content = drain(log)
    gateway.signal(signal.SIGTERM)
    lines = [json.loads(line) for line in (content + log.readall()).splitlines()]
    marked = sum(
        line["count"] for line in lines if line["message"] == "log lines dropped"
    )
    assert 0 < ordinary_losses < dropped <= marked < dropped + 3
    # A dropped event has taken its number all the same.
    numbers = [line["seq"] for line in lines if "seq" in line]
    assert numbers == sorted(numbers) and 4000 < len(numbers) < numbers[-1] == 7000 + 3


@pytest.mark.parametrize(("mode", "status"), [("enforce", 503), ("audit", 200)])
def test_with_a_stalled_log_only_enforce_mode_holds_anything_back(
    piped, upstream, mode, status
):
    many = {"credentials": [{"user_id": f"{n:064}"} for n in range(200)]}
    upstream.on["other"] = lambda call: (call.body(), call.reply(200, many))
    exempt = {"mode": mode, "exempt_user_ids": ["me"]}
    gateway, log = piped(credentials=exempt, takeover=exempt)
    assert [gateway.get(CREDENTIALS, "t").status for _ in range(400)][-1] == status
    statuses = [
        gateway.request("PUT", "/v3/domains/d/config", "t").status for _ in range(60)
    ]
    assert statuses[-1] == status
    assert sum(r.method == "PUT" for r in upstream.seen("other")) == statuses.count(200)
    assert (gateway.get(MINE, "t").status, gateway.get("/").status) == (200, 200)

    drain(log)
    assert gateway.get(CREDENTIALS, "t").status == 200


@pytest.mark.parametrize("character", ["a", "\x01", "\u202e", '"'])
def test_no_line_is_over_16_kb(start, upstream, character):
    length = 61 // len(character.encode())
    owners = [{"user_id": f"{n:03}{character * length}"} for n in range(200)]
    user = {"id": character * 9000, "name": character * 9000, "domain": {"name": "d"}}
    token = {"token": {"user": user, "audit_ids": [character * 9000]}}
    upstream.on["validate"] = lambda call: call.reply(200, token)
    upstream.on["other"] = lambda call: call.reply(200, {"credentials": owners})
    gateway = start(upstream, credentials={"mode": "audit"})
    line = line_for(gateway, "/long" * 200 + CREDENTIALS, "t")
    assert line["shown_count"] == 200 and len(line["shown"]) >= 12
    assert max(map(len, gateway.log.read_bytes().splitlines())) < 16_000


def test_an_event_names_its_item(start, keystone, cloud, pair):
    (owner, _, trust, key), admin = pair, cloud.admin.token
    audit = {"mode": "audit"}
    gateway = start(keystone, single_trust=audit, credentials=audit, takeover=audit)
    ec2 = f"/v3/users/{owner.id}/credentials/OS-EC2"
    new = {"credential": {"user_id": owner.id, "type": "t" * 65, "blob": "b"}}
    for method, target, body, expected in [
        ("GET", f"{LIST}/{trust}", None, (trust, "trust")),
        ("GET", f"{LIST}/{trust}/roles", None, (trust, "trust")),
        ("GET", f"{CREDENTIALS}/{key['id']}", None, (key["id"], "ec2")),
        ("GET", f"{CREDENTIALS}/{'x' * 65}", None, ("[hidden]", None)),
        ("GET", f"{ec2}/{key['access']}", None, (key["access"], "ec2")),
        ("GET", ec2, None, (None, None)),
    ]:
        line = line_for(gateway, target, admin, method, body=body)
        assert (line.get("item_id"), line.get("item_type")) == expected, target
    for target, body, id_key, item_type in [
        (ec2, {"tenant_id": cloud.projects["demo"]}, "access", "ec2"),
        (CREDENTIALS, new, "id", "[hidden]"),
    ]:
        reply = gateway.request("POST", target, admin, body=body)
        line, made = line_of(gateway, reply), reply.json()["credential"]
        assert (line["item_id"], line["item_type"]) == (made[id_key], item_type)


def test_a_list_names_the_items_of_other_users(start, keystone, cloud, pair):
    (owner, _, trust, key), admin = pair, cloud.admin.token
    audit = {"mode": "audit"}
    gateway, own = (
        start(keystone, policy=audit, credentials=audit),
        cloud.totp_seed(cloud.admin),
    )
    for target, item, item_type in [
        (owner.as_trustor, trust, "trust"),
        (CREDENTIALS, key["id"], "ec2"),
        (f"/v3/users/{owner.id}/credentials/OS-EC2", key["access"], "ec2"),
    ]:
        line = line_for(gateway, target, admin)
        assert item in line["items"] and own["id"] not in line["items"]
        assert item_type in line["item_types"]
        assert line["item_count"] == len(line["items"])


def test_only_a_valid_global_request_id_is_logged(start, upstream):
    gateway, valid = start(upstream), "req-0f6c2d8a-9b3e-4c57-a1d2-0e9f8b7c6a54"
    for sent in (valid, valid.upper(), valid[4:], valid.replace("-", "", 2), "a-token"):
        line = line_for(gateway, THEIRS, "t", headers={"X-OpenStack-Request-Id": sent})
        assert line.get("global_request_id") == (valid if sent == valid else None)


def test_a_log_that_cannot_be_written_stops_reads_of_anothers(piped, upstream):
    upstream.on["other"] = lambda call: call.reply(
        200, {"credential": {"user_id": "you"}}
    )
    gateway, log = piped(credentials=EXEMPT_ME)
    log.close()
    wait_until(
        lambda: gateway.get("/") and gateway.metric("log_lines_dropped_total"), "a loss"
    )
    assert_rejection(gateway.get(f"{CREDENTIALS}/c", "t"), 503, "must be recorded")
    assert gateway.get(MINE, "t").status == 200


def test_the_start_and_each_reload_say_what_is_in_force(start, upstream):
    gateway = start(upstream, takeover={"mode": "audit"})
    none = {
        key: [] for key in ("exempt_user_ids", "exempt_roles", "exempt_system_roles")
    }
    rules = {
        "trust_list": {**none, "mode": "enforce", "unfiltered": "deny"},
        "single_trust": {**none, "mode": "off"},
        "credentials": {**none, "mode": "off", "ec2_key_readers": []},
        "takeover": {**none, "mode": "audit", "exempt_domain_ids": []},
        "changes": {"mode": "off"},
        "logins": {"mode": "off"},
    }
    gateway.logged(message="rules in force", rules=rules)
    assert gateway.metric("rule_mode", rule="takeover", mode="audit") == 1

    gateway.configure(
        {"takeover": {"mode": "off"}, "policy": {"exempt_roles": ["a\u009b"]}}
    )
    gateway.reload()
    rules["takeover"]["mode"], rules["trust_list"]["exempt_roles"] = "off", ["a\u009b"]
    gateway.logged(message="rules in force", rules=rules)
    assert gateway.metric("rule_mode", rule="takeover", mode="off") == 1
    assert gateway.metric("rule_mode") == 6 and gateway.log.read_text().isascii()
