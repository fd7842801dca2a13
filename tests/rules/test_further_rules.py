"""The rules for single trusts and stored secrets, for each kind of caller, against real Keystone."""

import gzip
import json
from types import SimpleNamespace

import pytest
from lab.cloud import LIST, expect
from support.checks import assert_rejection, calls_to

CREDENTIALS = "/v3/credentials"
HOST = {"Host": "k"}
RULES = ["single_trust", "credentials"]


def both(mode, **settings):
    return {rule: {"mode": mode, **settings} for rule in RULES}


@pytest.fixture(scope="module")
def world(sqlite_cloud):
    """An owner with a trust and secrets, and each kind of caller with its user id."""
    owner, trustee = sqlite_cloud.user(), sqlite_cloud.user()
    trust = sqlite_cloud.trust(owner, trustee)
    key, seed = sqlite_cloud.ec2_key(owner), sqlite_cloud.totp_seed(owner)
    project_admin, domain_admin = sqlite_cloud.user(role="admin"), sqlite_cloud.user()
    domain = sqlite_cloud.create("/v3/domains", domain={"name": owner.name})["id"]
    grant = f"/v3/domains/{domain}/users/{domain_admin.id}/roles/{sqlite_cloud.roles['admin']}"
    expect(204, sqlite_cloud.call("PUT", grant, sqlite_cloud.admin.token))
    impersonating = sqlite_cloud.trust(owner, trustee, impersonation=True)
    callers = {
        "owner": (owner, owner.token),
        "trustee": (trustee, trustee.token),
        "member": (sqlite_cloud.carol, sqlite_cloud.carol.token),
        "project admin": (project_admin, project_admin.token),
        "domain admin": (
            domain_admin,
            sqlite_cloud.token(domain_admin, {"domain": {"id": domain}}),
        ),
        "system admin": (
            sqlite_cloud.admin,
            sqlite_cloud.token(sqlite_cloud.admin, {"system": {"all": True}}),
        ),
        "trust token": (trustee, sqlite_cloud.trust_token(trustee, trust)),
        "impersonating token": (
            owner,
            sqlite_cloud.trust_token(trustee, impersonating),
        ),
        "owner's application": (owner, sqlite_cloud.application_token(owner)),
        "admin's application": (
            project_admin,
            sqlite_cloud.application_token(project_admin),
        ),
    }
    roles, ec2 = f"{LIST}/{trust}/roles", f"/v3/users/{owner.id}/credentials/OS-EC2"
    paths = {
        "single_trust": [
            f"{LIST}/{trust}",
            roles,
            f"{roles}/{sqlite_cloud.roles['member']}",
        ],
        "credentials": [
            f"{CREDENTIALS}/{seed['id']}",
            f"{ec2}/{key['access']}",
            ec2,
            f"{CREDENTIALS}?user_id={owner.id}",
        ],
    }
    parties = {"single_trust": {owner.id, trustee.id}, "credentials": {owner.id}}
    admin = callers["system admin"][1]
    return SimpleNamespace(**locals())


def essence(reply):
    return reply.status, reply.header("Content-Length"), reply.body


@pytest.mark.parametrize("rule", RULES)
def test_each_row_for_each_caller_in_each_mode(start, keystone, cloud, world, rule):
    auth = cloud.service.auth_config()
    off, audit, enforce = (
        start(keystone, auth=auth, **{rule: {"mode": mode}})
        for mode in ("off", "audit", "enforce")
    )
    stopped = set()
    for name, (user, token) in world.callers.items():
        for path in world.paths[rule]:
            direct = cloud.address.get(path, token, headers=HOST)
            for gateway in (off, audit):
                assert essence(gateway.get(path, token, headers=HOST)) == essence(
                    direct
                )
            reply = enforce.get(path, token, headers=HOST)
            if user.id in world.parties[rule]:
                assert essence(reply) == essence(direct), (name, path)
            elif direct.status == 200:
                assert_rejection(reply, 403, "only")
                stopped.add(name)
            else:
                assert reply.status == direct.status == 403, (name, path)
    assert {"project admin", "system admin"} <= stopped
    assert off.metric("decisions_total") == off.metric("cache_misses_total") == 0
    denied = enforce.metric("decisions_total", rule=rule, outcome="deny")
    assert (
        audit.metric("decisions_total", rule=rule, outcome="would_deny") == denied > 0
    )


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    "key", ["exempt_user_ids", "exempt_roles", "exempt_system_roles"]
)
def test_each_exemption_holds_for_its_own_rule_alone(
    start, keystone, cloud, world, rule, key
):
    exemption = {key: [cloud.admin.id if "user" in key else "admin"]}
    settings = both("enforce")
    settings[rule] |= exemption
    gateway = start(keystone, **settings)
    for name in RULES:
        statuses = {gateway.get(path, world.admin).status for path in world.paths[name]}
        assert statuses == ({200} if name == rule else {403})
    assert_rejection(gateway.get(world.owner.as_trustor, world.admin), 403)
    for path in world.paths[rule][:3]:
        line = gateway.logged(path=path)
        assert (line["rule"], line["decision"]) == (rule, "exempt")
        assert (line["caller"], line["owner"]) == (cloud.admin.id, world.owner.id)
    status = gateway.get(world.paths[rule][0], world.project_admin.token).status
    assert status == (200 if key == "exempt_roles" else 403)

    gateway.configure({"policy": exemption, rule: {key: []}})
    gateway.reload()
    assert_rejection(gateway.get(world.paths[rule][0], world.admin), 403)
    gateway.configure(both("off"))
    gateway.reload()
    assert gateway.get(world.paths[rule][0], world.admin).status == 200


def test_a_key_reader_may_fetch_one_key_and_nothing_else(start, keystone, cloud, world):
    settings = {"mode": "enforce", "ec2_key_readers": [cloud.admin.id]}
    gateway = start(keystone, credentials=settings)
    paths = [*world.paths["credentials"], f"{CREDENTIALS}/{world.key['id']}"]
    statuses = [gateway.get(path, world.admin).status for path in paths]
    assert statuses == [403, 200, 403, 403, 403]
    assert gateway.logged(reason="ec2_key_reader")["owner"] == world.owner.id


def test_an_items_owner_comes_from_the_reply(start, keystone, cloud, world):
    path = f"/v3/users/{cloud.admin.id}/credentials/OS-EC2/{world.key['access']}"
    assert world.key["secret"].encode() in cloud.address.get(path, world.admin).body
    gateway = start(keystone, **both("enforce"))
    assert_rejection(gateway.get(path, world.admin), 403)
    assert gateway.logged(status=403)["owner"] == world.owner.id


def test_a_bare_list_is_the_callers_own_page_by_page(start, keystone, cloud, world):
    gateway, admin = start(keystone, **both("enforce")), cloud.user(role="admin")
    own = sorted(cloud.totp_seed(admin)["id"] for _ in range(3))
    assert (
        world.seed["blob"].encode() in cloud.address.get(CREDENTIALS, admin.token).body
    )

    def page(address, target):
        listed = address.get(target, admin.token).json()
        following = listed["links"]["next"] or ""
        ids = [credential["id"] for credential in listed["credentials"]]
        return ids, following.removeprefix(address.url)

    # Keystone 30 ignores the marker of a credential list, so its pages never end.
    first, following = page(gateway, f"{CREDENTIALS}?limit=2")
    assert len(first) == 2 and set(first) < set(own) and "marker=" in following
    filtered = f"{CREDENTIALS}?limit=2&user_id={admin.id}"
    assert (first, following) == page(cloud.address, filtered)
    assert page(gateway, following) == page(cloud.address, following)
    assert gateway.logged(decision="narrow")["rule"] == "credentials"

    for query in [
        "user_id=",
        f"user_id__contains={world.owner.id}",
        "user_id__in=x&type=totp",
    ]:
        listed = gateway.get(f"{CREDENTIALS}?{query}", admin.token).json()[
            "credentials"
        ]
        assert {credential["id"] for credential in listed} <= set(own)
    repeated = f"{CREDENTIALS}?user_id={admin.id}&user%5Fid={world.owner.id}"
    assert_rejection(gateway.get(repeated, admin.token), 403)


def test_an_owners_read_costs_one_call_or_one_and_a_lookup(start, keystone, world):
    item, roles, _ = world.paths["single_trust"]
    for mode in ("audit", "enforce"):
        gateway = start(keystone, **both(mode))
        gateway.get(item, world.owner.token)
        paths = [item, roles, *world.paths["credentials"]]
        with calls_to(keystone) as calls:
            for path in paths:
                assert gateway.get(path, world.owner.token).status == 200
        assert calls == [f"GET {path}" for path in [item, *paths]]


def test_head_gives_an_owner_keystones_head_and_others_no_hint(
    start, keystone, cloud, world
):
    gateway = start(keystone, **both("enforce"))
    for rule in RULES:
        lengths = set()
        for path in world.paths[rule]:
            gated, direct = (
                way.request("HEAD", path, world.owner.token, HOST)
                for way in (gateway, cloud.address)
            )
            assert essence(gated) == essence(direct)
            refused = gateway.request("HEAD", path, world.admin)
            assert (refused.status, refused.header("Server")) == (403, None)
            lengths.add(refused.header("Content-Length"))
        assert len(lengths) == 1


def test_keystones_404_and_the_token_rows_hold(start, keystone, cloud, world):
    gateway = start(keystone, **both("enforce"))
    for method, path in [
        ("GET", f"{LIST}/unknown"),
        ("GET", f"{LIST}/unknown/roles"),
        ("GET", f"{CREDENTIALS}/unknown"),
        ("PATCH", f"{CREDENTIALS}/unknown"),
    ]:
        body = {"credential": {"blob": "b"}} if method == "PATCH" else None
        gated, direct = (
            way.request(method, path, world.admin, body=body)
            for way in (gateway, cloud.address)
        )
        assert (gated.status, gated.body) == (404, direct.body)
        for token in (None, "nonsense"):
            refusal = gateway.request(method, path, token, body=body)
            assert_rejection(refusal, 401)
            assert (
                refusal.header("WWW-Authenticate") == f'Keystone uri="{gateway.url}/v3"'
            )
    assert_rejection(gateway.get("/v3/x/../credentials", world.admin), 400)


def test_a_patch_is_guarded_before_it_is_sent(start, keystone, cloud, world):
    gateway = start(keystone, **both("enforce"))
    path = f"{CREDENTIALS}/{cloud.totp_seed(world.owner)['id']}"
    body = {"credential": {"blob": "changed"}}
    with calls_to(keystone) as calls:
        for method in ("PATCH", "patch"):
            assert_rejection(gateway.request(method, path, world.admin, body=body), 403)
    assert {call.split()[0] for call in calls} == {"GET"}
    reply = gateway.request("PATCH", f"{path}/", world.owner.token, body=body)
    assert reply.json()["credential"]["blob"] == "changed"
    assert gateway.request("DELETE", path, world.admin).status == 204


def item_of(user):
    return json.dumps({"credential": {"user_id": user, "blob": "the-secret"}}).encode()


def obliging(body):
    """A server that honours every header which could hide the owner."""

    def answer(call):
        if call.headers["If-None-Match"]:
            return call.reply(304, b"", [("ETag", '"the-secret"')])
        if call.headers["Range"]:
            return call.reply(206, body[30:])
        if call.headers["Accept-Encoding"] == "gzip":
            return call.reply(200, gzip.compress(body), [("Content-Encoding", "gzip")])
        return call.reply(200, body, [("ETag", '"the-secret"')])

    return answer


@pytest.mark.parametrize(
    ("method", "headers"),
    [
        ("HEAD", {}),
        ("GET", {"Accept-Encoding": "gzip"}),
        ("GET", {"Range": "bytes=30-"}),
        ("GET", {"If-None-Match": "*"}),
    ],
)
def test_no_header_hides_the_owner(start, upstream, method, headers):
    enforce, audit = (start(upstream, **both(mode)) for mode in ("enforce", "audit"))
    request = (method, f"{CREDENTIALS}/c", "t", headers)
    upstream.on["other"] = obliging(item_of("me"))
    assert enforce.request(*request).status == 200

    upstream.on["other"] = obliging(item_of("you"))
    refusal = enforce.request(*request)
    assert (refusal.status, refusal.header("ETag")) == (403, None)
    # Audit mode drops only this one.
    sent = {name: value for name, value in headers.items() if name != "Accept-Encoding"}
    direct = upstream.request(*request[:3], sent)
    assert essence(audit.request(*request))[::2] == essence(direct)[::2]
    assert audit.logged(decision="would_deny")["owner"] == "you"
    assert "the-secret" not in enforce.log.read_text() + audit.log.read_text()


@pytest.mark.parametrize(
    "answer",
    [
        lambda call: call.reply(200, b"<p>the-secret</p>"),
        lambda call: call.reply(200, {"credential": {"blob": "the-secret"}}),
        lambda call: call.reply(200, gzip.compress(item_of("me"))),
        lambda call: call.reply(206, item_of("me")),
        lambda call: call.reply(302, b"", [("Location", "/the-secret")]),
        lambda call: call.reply(200, item_of("me").ljust(8 * 2**20 + 1)),
        lambda call: call.send_and_close(
            b"HTTP/1.1 200 OK\r\nContent-Length: 999\r\n\r\n" + item_of("me")
        ),
    ],
)
def test_a_success_whose_owner_cannot_be_read_gives_503(start, upstream, answer):
    upstream.on["other"] = answer
    gateway = start(upstream, **both("enforce"))
    for method in ("GET", "PATCH"):
        assert_rejection(gateway.request(method, f"{CREDENTIALS}/c", "t"), 503)
    assert {request.method for request in upstream.seen("other")} == {"GET"}


def test_while_off_the_rules_change_no_request(start, upstream):
    gateway = start(upstream)
    for target in [
        "/v3/x/../credentials%",
        "/idv3/credentials/",
        f"{LIST}/t//roles?a=%41",
    ]:
        assert (
            gateway.get(target, headers={"Range": "bytes=1-"}, body=b"b").body == b"b"
        )
        sent = upstream.seen("other")[-1]
        assert (sent.target, sent.headers["Range"]) == (target, "bytes=1-")
        assert "rule" not in gateway.logged(path=target.split("?")[0])
