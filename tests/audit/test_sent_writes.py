"""A write that goes to Keystone has its event, whatever Keystone answers and whatever the budget."""

import contextlib
import json
import random
import time
import uuid
from dataclasses import replace

import pytest
from lab.cloud import LIST, TOKENS, expect
from lab.gateway import FURTHER_RULES, RECORDING
from lab.keystone import Keystone
from lab.process import wait_until
from lab.takeover import FEDERATION
from lab.wire import Http1, head
from support.audit import use_up_budget
from support.checks import line_of, report_rows, stop, trustgate
from support.scripted import error_body, token_body

pytestmark = pytest.mark.mariadb
AUDIT = {rule: {"mode": "audit"} for rule in FURTHER_RULES} | RECORDING
ODD_FIELDS = {"n": float("nan"), "i": [float("-inf")], "\ud800": "\udc00"}
# Each query's first column is the user whom the row belongs to.
USERS_ROWS = [
    "SELECT id, extra, enabled FROM user",
    "SELECT user_id, password_hash FROM password JOIN local_user ON local_user.id = local_user_id",
    "SELECT actor_id, target_id, role_id FROM assignment",
    "SELECT actor_id, role_id FROM system_assignment",
    "SELECT user_id, id FROM credential",
    "SELECT user_id, id FROM application_credential",
]


@pytest.fixture(scope="module")
def conflict(mariadb_cloud):
    """A user's `federated` field that Keystone answers with 409, after it has stored the rest."""
    name, token = uuid.uuid4().hex, mariadb_cloud.admin.token
    rules = [{"remote": [{"type": "x"}], "local": [{"user": {"name": "n"}}]}]
    for path, body in [
        (f"mappings/{name}", {"mapping": {"rules": rules}}),
        (f"identity_providers/{name}", {"identity_provider": {}}),
        (f"identity_providers/{name}/protocols/p", {"protocol": {"mapping_id": name}}),
    ]:
        expect(201, mariadb_cloud.call("PUT", f"{FEDERATION}/{path}", token, body=body))

    def conflict():
        protocol = {"protocol_id": "p", "unique_id": uuid.uuid4().hex}
        return [{"idp_id": name, "protocols": [protocol, protocol]}]

    return conflict


def admin_with_own_project(cloud):
    name = uuid.uuid4().hex
    cloud.projects[name] = cloud.create("/v3/projects", project={"name": name})["id"]
    return cloud.user(role="admin", project=name)


@contextlib.contextmanager
def token_invalid(cloud, user):
    path = f"/v3/projects/{cloud.projects[user.project]}"
    expect(
        200,
        cloud.call(
            "PATCH", path, cloud.admin.token, body={"project": {"enabled": False}}
        ),
    )
    yield
    expect(
        200,
        cloud.call(
            "PATCH", path, cloud.admin.token, body={"project": {"enabled": True}}
        ),
    )


def raw(method, path, token, body):
    content = json.dumps(body).encode()
    fields = [
        ("Host", "k"),
        ("X-Auth-Token", token),
        ("Content-Type", "application/json"),
    ]
    return head(method, path, [*fields, ("Content-Length", len(content))]) + content


def test_a_password_that_is_stored_before_a_409_is_unknown(
    start, keystone, cloud, conflict
):
    gateway, admin, alice = (
        start(keystone, **AUDIT),
        cloud.user(role="admin"),
        cloud.user(),
    )
    use_up_budget(gateway, admin.token)
    body = {"user": {"password": "stolen", "federated": conflict()}}
    expect(
        409, gateway.request("PATCH", f"/v3/users/{alice.id}", admin.token, body=body)
    )
    assert cloud.token(replace(alice, password="stolen"))
    (row,) = report_rows(gateway.log, "--owner", alice.id)
    assert (row["caller"], row["outcome"], row["change"]) == (
        admin.id,
        "unknown",
        "password",
    )


@pytest.fixture(scope="module")
def single_worker(mariadb_keystone, tmp_path_factory):
    """A Keystone worker checks a token with what it cached during its previous request.

    So with two workers, the one that saw the token invalid may refuse it once more.
    """
    folder = tmp_path_factory.mktemp("single-worker")
    with Keystone(mariadb_keystone.site, folder, options=["--workers=1"]) as server:
        yield server


@pytest.mark.parametrize("way", ["cached as invalid", "last byte held back"])
def test_a_token_that_becomes_valid_again_names_its_caller(
    start, single_worker, cloud, way
):
    gateway = start(single_worker, auth=cloud.service.auth_config(), **AUDIT)
    admin, alice = admin_with_own_project(cloud), cloud.user()
    request = raw(
        "PATCH", f"/v3/users/{alice.id}", admin.token, {"user": {"password": "p"}}
    )
    held = 1 if way == "last byte held back" else len(request)
    with Http1(gateway) as client:
        with token_invalid(cloud, admin):
            client.send(request[:-held])
            expect(401, gateway.get(LIST, admin.token))
        client.send(request[-held:])
        line = line_of(gateway, expect(200, client.reply()))
    assert (line["caller"], line["owner"], line["outcome"]) == (
        admin.id,
        alice.id,
        "changed",
    )
    assert report_rows(gateway.log, "--owner", alice.id, "--caller", admin.id)


@pytest.mark.parametrize("stale_answers", [1, 2])
def test_a_stale_answer_does_not_hide_the_caller(start, upstream, stale_answers):
    def answer(call):
        if len(upstream.seen("validate")) <= stale_answers:
            return call.reply(404, error_body(404))
        return call.reply(200, token_body())

    upstream.on["validate"] = answer
    gateway = start(upstream, **RECORDING)
    gateway.request("DELETE", "/v3/projects/p", "t")
    line = gateway.logged(message="request")
    assert (line["caller"], "started_seq" in line) == ("me", stale_answers == 1)


def test_extra_fields_hide_no_new_user_and_break_no_list(start, keystone, cloud):
    gateway = start(keystone, policy={"unfiltered": "own"}, **AUDIT)
    body = {"user": {"name": uuid.uuid4().hex, **ODD_FIELDS}}
    made = expect(
        201, gateway.request("POST", "/v3/users", cloud.admin.token, body=body)
    )
    line, user_id = line_of(gateway, made), made.json()["user"]["id"]
    assert (line["item_id"], line["owner"], line["outcome"]) == (
        user_id,
        user_id,
        "changed",
    )

    member, alice = cloud.user(), cloud.user()
    parties = {"trustor_user_id": member.id, "trustee_user_id": alice.id}
    cloud.create(
        LIST, member.token, trust={**parties, "impersonation": False, **ODD_FIELDS}
    )
    hers = gateway.get(LIST, alice.token, headers={"Host": "k"})
    directly = keystone.address.get(
        alice.as_trustee, alice.token, headers={"Host": "k"}
    )
    assert b"NaN" in hers.body
    assert json.dumps(hers.json()["trusts"]) == json.dumps(directly.json()["trusts"])

    gateway.configure({"policy": {"mode": "audit"}})
    gateway.reload()
    line = line_of(gateway, gateway.get(alice.as_trustee, cloud.admin.token))
    assert set(line["shown"]) == {member.id, alice.id}


def test_a_creation_whose_reply_is_unreadable_could_concern_anyone(start, upstream):
    upstream.on["other"] = lambda call: (call.body(), call.reply(201, b"{"))
    gateway = start(upstream, **RECORDING)
    gateway.request("POST", "/v3/users", "t", body={})
    assert [
        row["outcome"] for row in report_rows(gateway.log, "--owner", "a" * 32)
    ] == ["unknown"]


def test_a_deletion_by_id_names_the_true_owner(start, keystone, cloud):
    gateway, alice, admin = start(keystone, **RECORDING), cloud.user(), cloud.admin
    rule = {"service": "compute", "method": "GET", "path": "/"}
    made = cloud.application_credential(alice, access_rules=[rule])["id"]
    path = f"/v3/users/{admin.id}/application_credentials/{made}"
    line = line_of(gateway, expect(204, gateway.request("DELETE", path, admin.token)))
    assert (line["outcome"], line["owner"]) == ("changed", alice.id)

    rules = f"/v3/users/{alice.id}/access_rules"
    (rule,) = cloud.call("GET", rules, alice.token).json()["access_rules"]
    under_admin = f"/v3/users/{admin.id}/access_rules/{rule['id']}"
    assert (
        line_of(gateway, gateway.request("DELETE", under_admin, admin.token))[
            "concerns"
        ]
        == "anyone"
    )
    line = line_of(
        gateway,
        expect(204, gateway.request("DELETE", f"{rules}/{rule['id']}", alice.token)),
    )
    assert (line["outcome"], line["concerns"]) == ("own", "owner")


def test_a_path_with_two_readings_is_not_the_callers_own(start, keystone, cloud):
    gateway = start(keystone, server={"trusted_proxies": ["127.0.0.1"]}, **RECORDING)
    bob, mount = cloud.user(), f"/v3/users/{cloud.admin.id}/x"
    path = f"{mount}/v3/users/{bob.id}"
    expect(
        204, gateway.request("DELETE", path, cloud.admin.token, {"SCRIPT_NAME": mount})
    )
    assert [row["outcome"] for row in report_rows(gateway.log, "--owner", bob.id)] == [
        "unknown"
    ]


def test_a_token_in_a_path_is_in_no_field(start, keystone, cloud):
    gateway = start(keystone, **RECORDING)
    for tokens in (TOKENS, "/v3/auth/%74okens"):
        line_of(
            gateway, gateway.request("DELETE", f"{tokens}/hush-hush", cloud.admin.token)
        )
    assert "hush-hush" not in gateway.log.read_text()


def test_only_a_password_change_without_a_token_could_be_its_owners(start, upstream):
    upstream.on["other"] = lambda call: call.reply(500)
    gateway, alice = start(upstream, **RECORDING), "a" * 32
    for method, path, status in [("DELETE", "", 0), ("POST", "/password", 3)]:
        gateway.request(method, f"/v3//users/{alice}{path}")
        flags = ["--strict", "--rule=changes", "--caller", alice]
        assert trustgate("report", "events", *flags, gateway.log).returncode == status


class Intruder:
    """An admin who tries to change users without leaving an event."""

    def __init__(self, gateway, cloud, conflict, rng):
        self.gateway, self.cloud, self.conflict, self.rng = (
            gateway,
            cloud,
            conflict,
            rng,
        )
        self.admin = admin_with_own_project(cloud)

    def write(self):
        """Each write is for a user of its own, so that no other write's event can stand in for it."""
        victim, word = (
            self.cloud.create("/v3/users", user={"name": uuid.uuid4().hex})["id"],
            uuid.uuid4().hex,
        )
        user, admin = f"/v3/users/{victim}", self.cloud.roles["admin"]
        method, path, body = self.rng.choice(
            [
                ("PATCH", user, {"user": {"password": word}}),
                (
                    "PATCH",
                    user,
                    {"user": {"password": word, "federated": self.conflict()}},
                ),
                ("PATCH", user, {"user": {"enabled": "not a boolean"}}),
                ("PUT", f"/v3/system/users/{victim}/roles/{admin}", {}),
                ("PUT", f"/v3/system/users/{victim}/roles/{word}", {}),
                (
                    "POST",
                    "/v3/credentials",
                    {"credential": {"type": "totp", "user_id": victim, "blob": word}},
                ),
                ("POST", "/v3/users", {"user": {"name": word, **ODD_FIELDS}}),
                ("DELETE", user, {}),
            ]
        )
        return raw(method, path, self.admin.token, body)

    def plainly(self, request):
        with Http1(self.gateway) as client:
            client.send(request)
            client.reply()

    def hanging_up(self, request):
        with Http1(self.gateway) as client:
            client.send(request)
            time.sleep(self.rng.random() / 20)

    def with_a_revived_token(self, request):
        with token_invalid(self.cloud, self.admin):
            self.gateway.get(self.admin.as_trustor, self.admin.token)
        self.plainly(request)

    def being_shed(self, request):
        """Its older uploads fill the memory while Keystone works, so the write is the one to go."""
        with contextlib.ExitStack() as stack:
            uploads = [stack.enter_context(Http1(self.gateway)) for _ in range(4)]
            for upload in uploads:
                upload.send(
                    head("POST", TOKENS, [("Host", "k"), ("Content-Length", 2**19)])
                )
            started = len(self.gateway.lines(message="write started"))
            client = stack.enter_context(Http1(self.gateway))
            client.send(request)
            wait_until(
                lambda: len(self.gateway.lines(message="write started")) > started,
                "the write",
            )
            for upload in uploads:
                with contextlib.suppress(OSError):
                    upload.send(bytes(2**19 - 1))
            client.reply()


def test_every_changed_row_has_a_row_in_the_report(start, keystone, cloud, conflict):
    def rows():
        return {row for query in USERS_ROWS for row in keystone.site.query(query)}

    server = {"max_buffered_bytes": 2**21, "max_body_bytes": 2**19}
    gateway, rng = (
        start(keystone, server=server, auth=cloud.service.auth_config(), **AUDIT),
        random.Random(47),
    )
    intruder = Intruder(gateway, cloud, conflict, rng)
    requests = [intruder.write() for _ in range(40)]
    use_up_budget(gateway, intruder.admin.token)
    before = rows()
    ways = [
        intruder.plainly,
        intruder.hanging_up,
        intruder.with_a_revived_token,
        intruder.being_shed,
    ]
    for request, send in zip(requests, ways * 10, strict=True):
        send(request)
    stop(gateway)

    changed = {row[0] for row in before ^ rows()}
    assert len(changed) > 15
    assert gateway.lines(error="overloaded", outcome="unknown") and gateway.lines(
        status=409
    )
    # A row that names no owner matches every user, so each may stand in for only one.
    owners = [
        row["owner"] for row in report_rows(gateway.log, "--outcome=changed,unknown")
    ]
    assert len(changed - set(owners)) <= owners.count(None)
    for user_id in changed:
        found = report_rows(
            gateway.log, "--strict", "--owner", user_id, "--caller", intruder.admin.id
        )
        assert {row["outcome"] for row in found} & {"changed", "unknown"}, user_id
