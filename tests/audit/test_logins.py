"""The `logins` rule: each token that is issued has an event, and no login waits for it."""

import base64
import gzip
import json

import pytest
from lab.cloud import TOKENS, expect
from lab.gateway import RECORDING
from lab.keystone import Keystone
from lab.process import wait_until
from lab.takeover import METHODS, Intruder
from support.audit import events_in
from support.checks import calls_to, flood, line_of, report_rows, stop, trustgate
from support.scripted import THEIRS, token_body

pytestmark = pytest.mark.mariadb
ISSUED = [("X-Subject-Token", "issued")]


@pytest.fixture(scope="module")
def keystone(mariadb_keystone, tmp_path_factory):
    folder = tmp_path_factory.mktemp("all-methods")
    with Keystone(mariadb_keystone.site, folder, settings=METHODS) as server:
        yield server


def auth(method, details, scope=None):
    identity = {"methods": [method], method: details}
    return {"auth": {"identity": identity} | ({"scope": scope} if scope else {})}


def test_each_way_to_log_in_names_its_user_method_and_key(start, keystone, cloud):
    gateway = start(keystone, auth=cloud.service.auth_config(), **RECORDING)
    user, trustee = cloud.user(), cloud.user()
    app, key = cloud.application_credential(user), cloud.ec2_key(user)
    trust = cloud.trust(user, trustee, impersonation=True)
    basic = base64.b64encode(f"{app['id']}:{app['secret']}".encode()).decode()
    intruder, tokens = Intruder(cloud, gateway, user), []

    def log_in(body):
        with calls_to(keystone) as calls:
            reply = expect(201, gateway.request("POST", TOKENS, body=body))
        assert len(calls) == 1
        tokens.append(reply.header("X-Subject-Token"))
        return reply

    def oauth2():
        headers = {
            "Authorization": f"Basic {basic}",
            "Content-Type": "application/x-www-form-urlencoded",
        }
        form = b"grant_type=client_credentials"
        reply = gateway.request("POST", "/v3/OS-OAUTH2/token", None, headers, form)
        tokens.append(reply.json()["access_token"])
        return reply

    by_app = ("application_credential", "application_credential", app["id"])
    lines = []
    for reply, expected in [
        (log_in(user.login_body()), ("password", None, None)),
        (log_in(auth("token", {"id": tokens[0]})), ("password token", None, None)),
        (intruder.totp_seed()[1], ("totp", None, None)),
        (
            log_in(trustee.login_body({"OS-TRUST:trust": {"id": trust}})),
            ("password", "trust", trust),
        ),
        (log_in(auth("application_credential", app)), by_app),
        (oauth2(), by_app),
        (intruder.sign_in(key), ("ec2credential", "ec2", key["access"])),
    ]:
        line = line_of(gateway, reply)
        assert (line["rule"], line["outcome"]) == ("logins", "login")
        assert (line["caller"], line["caller_name"]) == (
            user.id,
            f"{user.name}@Default",
        )
        methods = " ".join(sorted(line["methods"]))
        assert (methods, line.get("item_type"), line.get("item_id")) == expected
        lines.append(line)

    first, rescoped, _, by_trust, *_ = lines
    assert first["scope"] == f"project:{cloud.projects['demo']}"
    assert rescoped["scope"] == "unscoped"
    assert rescoped["audit_chain_id"] == first["audit_id"] != rescoped["audit_id"]
    assert (by_trust["actor"], by_trust["trust_id"]) == (trustee.id, trust)
    assert len(report_rows(gateway.log, "--caller", user.id)) == 7
    assert len(report_rows(gateway.log, "--item", key["id"])) == 1
    secrets = [*tokens, user.password, app["secret"], key["secret"], basic]
    assert not [secret for secret in secrets if secret in gateway.log.read_text()]


def test_only_a_new_token_is_a_login(start, keystone, cloud):
    gateway, bob = start(keystone, **RECORDING), cloud.bob
    subject = {"X-Subject-Token": bob.token}
    wrong = auth("token", {"id": "bad"})
    assert gateway.get(TOKENS, bob.token, headers=subject).status == 200
    assert gateway.request("POST", TOKENS, headers=subject, body=wrong).status >= 400
    for path in (TOKENS, "/v3/OS-OAUTH2/token"):
        expect(200, gateway.request("POST", f"/healthcheck{path}", headers=subject))
    for target in (f"/{TOKENS}/", f"{TOKENS}#x"):
        expect(201, gateway.request("POST", target, body=bob.login_body()))
    stop(gateway)
    events = [line for line in gateway.lines(message="request") if "seq" in line]
    assert [(e["outcome"], e["caller"]) for e in events] == [("login", bob.id)] * 2


@pytest.mark.parametrize("can_introspect", [True, False])
def test_a_compressed_reply_is_passed_on_and_its_token_introspected(
    start, upstream, can_introspect
):
    packed = gzip.compress(json.dumps(token_body("decoy")).encode())
    upstream.on["login"] = lambda call: (
        call.body(),
        call.reply(201, packed, [*ISSUED, ("Content-Encoding", "gzip")]),
    )
    if not can_introspect:
        upstream.on["validate"] = lambda call: call.reply(500)
    gateway = start(upstream, **RECORDING)
    assert gateway.request("POST", TOKENS, body={}).body == packed
    line = gateway.logged(outcome="login")
    assert line.get("caller") == ("me" if can_introspect else None)


def test_logins_neither_wait_for_a_failing_log_nor_displace_other_events(
    start, upstream, tmp_path
):
    file = tmp_path / "log/audit.log"
    file.parent.mkdir()
    user = {"id": "x" * 500, "name": "x" * 500, "domain": {"name": "d"}}
    body = {"token": {"user": user, "methods": ["x" * 64] * 16}}
    upstream.on["login"] = lambda call: call.reply(201, body, ISSUED)
    gateway = start(upstream, audit_log={"file": file}, **RECORDING)
    moved = file.parent.rename(tmp_path / "moved")
    gateway.logged(message="cannot write the log")
    assert flood(gateway, TOKENS, [], 2000, "POST") == {201}
    assert gateway.metric("log_lines_dropped_total") > 0
    gateway.get(THEIRS, "t")
    moved.rename(file.parent)
    wait_until(lambda: events_in(file)[-1].get("outcome") == "refused", "the denial")
    done = trustgate("report", "access", "--rule=logins", "--strict", file)
    assert done.returncode == 3 and "events are missing" in done.stdout


def test_an_oauth2_reply_is_requested_uncompressed(start, upstream):
    def issue(call):
        body = json.dumps({"access_token": "issued"}).encode()
        if call.headers["Accept-Encoding"] != "identity":
            return call.reply(200, gzip.compress(body), [("Content-Encoding", "gzip")])
        return call.reply(200, body)

    upstream.on["other"] = issue
    gateway = start(upstream, **RECORDING)
    gateway.request("POST", "/v3/OS-OAUTH2/token", headers={"Accept-Encoding": "gzip"})
    assert gateway.logged(outcome="login")["caller"] == "me"
