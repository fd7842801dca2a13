"""The service account survives a changed password, and is never locked by the gateway."""

import dataclasses
import os
import re
import shlex
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from lab.cloud import TOKENS
from lab.keystone import Keystone
from lab.process import wait_until
from support.checks import ROOT, assert_rejection, calls_to, run
from support.scripted import MINE, error_body, validate

STRICT = """\
[security_compliance]
lockout_failure_attempts = 5
change_password_upon_first_use = true
"""
LOGIN = "POST /v3/auth/tokens?nocatalog"


@pytest.fixture(scope="module")
def strict(site, sqlite_cloud, tmp_path_factory):
    with Keystone(site, tmp_path_factory.mktemp("strict"), settings=STRICT) as server:
        yield server


def set_password(keystone, cloud, user, password):
    body = {"user": {"password": password}}
    path = f"/v3/users/{user.id}"
    assert (
        keystone.address.request("PATCH", path, cloud.admin.token, body=body).status
        == 200
    )
    # A change revokes the tokens of its whole second.
    time.sleep(1)
    return dataclasses.replace(user, password=password)


@pytest.mark.parametrize("place", ["file", "config"])
def test_a_changed_password_locks_nothing_and_is_taken_up(
    start, keystone, strict, cloud, tmp_path, place
):
    account, secret = cloud.user(role="service", project="service"), tmp_path / "secret"
    auth = account.auth_config()
    if place == "file":
        secret.write_text(auth.pop("password"))
        auth["password_file"] = secret
    gateway = start(strict, auth=auth)
    assert gateway.get(MINE, cloud.alice.token).status == 403

    account = set_password(keystone, cloud, account, "changed-password")
    with calls_to(strict) as calls:
        for _ in range(8):
            assert_rejection(gateway.get(cloud.bob.as_trustor, cloud.bob.token), 503)
            gateway.reload()
    assert calls.count(LOGIN) == 1
    assert "refused the credentials" in gateway.logged(level="ERROR")["detail"]

    if place == "file":
        secret.write_text(account.password + "\n")
    else:
        gateway.configure({"auth": account.auth_config()})
        gateway.reload()
    assert gateway.get(cloud.bob.as_trustor, cloud.bob.token).status == 200
    assert account.password not in gateway.log.read_text()
    assert gateway.lines(level="WARN") == []


def test_an_account_without_the_role_causes_no_stream_of_logins(start, keystone, cloud):
    gateway = start(keystone, auth=cloud.carol.auth_config())
    with calls_to(keystone) as calls:
        for _ in range(6):
            assert_rejection(gateway.get(cloud.bob.as_trustor, cloud.bob.token), 503)
    assert calls.count(LOGIN) == 2


def test_a_refusal_is_asked_of_one_backend_and_never_quotes_the_secret(
    start, new_upstream
):
    backends = [new_upstream(), new_upstream()]
    for backend in backends:
        backend.on["login"] = lambda call: call.reply(
            401, error_body(401, call.body().decode())
        )
    auth = {"username": "u", "password": "the-secret", "project_name": "service"}
    gateway = start(*backends, auth=auth)
    assert_rejection(gateway.get(MINE, "t"), 503)
    assert sum(len(backend.seen("login")) for backend in backends) == 1
    assert "[hidden]" in gateway.logged(status=503)["detail"]
    assert "the-secret" not in gateway.log.read_text()


def test_check_gives_keystones_reason(strict, cloud, check):
    account = set_password(strict, cloud, cloud.user(role="service"), "must-change")
    report = check(keystone={"urls": [strict.url]}, auth=account.auth_config())
    assert "The password is expired" in report and "--ignore-password-expiry" in report

    account = cloud.user(role="service")
    rules = [["password", "token"]]
    options = {"multi_factor_auth_enabled": True, "multi_factor_auth_rules": rules}
    body = {"user": {"options": options}}
    cloud.call("PATCH", f"/v3/users/{account.id}", cloud.admin.token, body=body)
    assert "--disable-multi-factor-auth" in check(auth=account.auth_config())


def test_check_names_a_node_with_other_keys(
    keystone, site, cloud, check, tmp_path, cleanup
):
    stranger = site.copy_to(tmp_path / "site")
    for key in (stranger.data / "fernet").iterdir():
        key.write_text("A" * 43 + "=")
    node = cleanup.enter_context(Keystone(stranger, tmp_path / "server"))
    urls = {"urls": [keystone.url, node.url]}
    report = check(keystone=urls, auth=cloud.service.auth_config())
    assert re.search(f"error: .*{node.address.authority}.*Fernet keys", report)


def test_the_manuals_account_can_neither_expire_nor_be_locked(strict, cloud, check):
    manual = (ROOT / "docs/getting-started.md").read_text()
    commands = manual.split("```sh\n")[1].split("```")[0].replace("\\\n", "")
    commands = commands.partition("\n\n")[2].replace('"$(cat password)"', "right")
    env = {
        "OS_AUTH_TYPE": "admin_token",
        "OS_ENDPOINT": f"{strict.url}/v3",
        "OS_TOKEN": cloud.admin.token,
    }
    for command in commands.replace("trustgate", "documented").splitlines():
        done = run(*shlex.split(command), env=env)
        assert done.returncode == 0, done.stderr

    account = dataclasses.replace(cloud.service, name="documented", password="wrong")
    for _ in range(6):
        login = strict.address.request("POST", TOKENS, body=account.login_body())
        assert login.status == 401
    auth = {**account.auth_config(), "password": "right"}
    assert "error" not in check(keystone={"urls": [strict.url]}, auth=auth)


def test_a_token_that_is_born_revoked_is_replaced_after_a_second(
    start, keystone, cloud, tmp_path
):
    account, secret = cloud.user(role="service", project="service"), tmp_path / "secret"
    auth = {**account.auth_config(), "password_file": secret}
    secret.write_text(auth.pop("password"))
    gateway, admin = start(keystone, auth=auth, cache={"ttl": "0s"}), cloud.admin

    def is_born_revoked():
        password = os.urandom(8).hex()
        time.sleep(1 - time.time() % 1)
        cloud.call(
            "PATCH",
            f"/v3/users/{account.id}",
            admin.token,
            body={"user": {"password": password}},
        )
        secret.write_text(password)
        return gateway.get(admin.as_trustor, admin.token).status == 503

    wait_until(is_born_revoked, "a log-in within the second of a change", 120)
    time.sleep(1)
    assert gateway.get(admin.as_trustor, admin.token).status == 200
    assert gateway.lines(level="ERROR") == []


def test_nodes_that_all_refuse_every_token_of_the_account_get_few_logins(
    start, new_upstream
):
    nodes = [new_upstream(), new_upstream()]
    for node in nodes:
        node.on["validate"] = lambda call: call.reply(401, error_body(401))
    gateway = start(
        *nodes, auth={"username": "u", "password": "p", "project_name": "service"}
    )
    began = time.monotonic()
    assert {gateway.get(MINE, f"t{n}").status for n in range(100)} == {503}
    assert (
        sum(len(node.seen("login")) for node in nodes) <= 2 + time.monotonic() - began
    )
    for node in nodes:
        node.on["validate"] = validate
    assert gateway.get(MINE, "t").status == 200


def test_a_secrets_file_that_hangs_holds_up_only_the_login(start, upstream, tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("p")
    auth = {"username": "u", "password_file": secret, "project_name": "service"}
    gateway = start(
        upstream,
        auth=auth,
        server={"threads": 1},
        keystone={"introspection_timeout": "1h"},
    )
    # Reading a FIFO that nobody writes to blocks, as reading from a hung mount does.
    secret.unlink()
    os.mkfifo(secret)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(gateway.get, MINE, "t")
        wait_until(lambda: gateway.metric("cache_misses_total"), "the introspection")
        assert gateway.request("POST", TOKENS, body={}).status == 201
        assert gateway.get(MINE, "issued").status == 200
        assert not waiting.done()
        secret.write_text("p")
        assert waiting.result().status == 200
