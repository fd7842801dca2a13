"""What a service manager gives and asks: sockets, status messages and the environment."""

import os
import signal
import socket
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from lab.gateway import Gateway, toml
from lab.process import is_listening, wait_until
from lab.wire import Http1, head
from support.activation import activated, address_of
from support.checks import trustgate
from support.scripted import MINE, when_released


@pytest.fixture
def new_listener(cleanup):
    return lambda: cleanup.enter_context(
        socket.create_server(("127.0.0.1", 0), backlog=1024)
    )


def test_passed_sockets_replace_listen(upstream, new_listener, tmp_path):
    listeners, gateway = (
        [new_listener(), new_listener()],
        Gateway(tmp_path, [upstream.url]),
    )
    with gateway.start(**activated(*listeners)):
        for listener in listeners:
            assert address_of(listener).get(MINE, "t").status == 200
        assert not is_listening(gateway.port)


def test_a_stopping_gateway_leaves_new_connections_to_its_successor(
    upstream, new_listener, tmp_path
):
    upstream.on["list"] = when_released(upstream.on["list"])
    listener = new_listener()
    settings = {"server": {"drain_delay": "1h"}}
    old, new = (Gateway(tmp_path, [upstream.url], settings) for _ in range(2))
    with ThreadPoolExecutor() as pool, old.start(**activated(listener)):
        under_way = pool.submit(address_of(listener).get, MINE, "t")
        wait_until(lambda: upstream.seen("list"), "the request")
        old.signal(signal.SIGTERM)
        old.logged(message="draining")
        waiting = pool.submit(address_of(listener).get, "/later")
        upstream.released.set()
        assert (under_way.result().status, old.process.child.wait(20)) == (200, 0)
        assert not waiting.done()
        with new.start(**activated(listener)):
            assert waiting.result().status == 200


def test_a_restart_loses_no_request_but_the_stalled_one(
    upstream, new_listener, tmp_path, cleanup
):
    listener = new_listener()

    def send(request):
        connection = cleanup.enter_context(Http1(address_of(listener)))
        connection.send(request)
        return connection

    old, new = (Gateway(tmp_path, [upstream.url]) for _ in range(2))
    with old.start(**activated(listener)):
        stalled = send(
            head("POST", "/v3/users", [("Host", "k"), ("Content-Length", "9")])
        )
        wait_until(lambda: old.metric("connections"), "the upload")
        old.signal(signal.SIGTERM)
        lists = []
        for number in range(500):
            fields = [("Host", "k"), ("X-Auth-Token", f"new-{number}")]
            lists.append(send(head("GET", MINE, fields)))
        assert (stalled.reply().status, old.process.child.wait(20)) == (503, 0)
    with new.start(**activated(listener)):
        assert {connection.reply().status for connection in lists} == {200}


@pytest.mark.parametrize("kind", [socket.SOCK_DGRAM, socket.SOCK_STREAM])
def test_a_passed_socket_that_is_no_tcp_listener_stops_the_start(
    upstream, tmp_path, kind
):
    with socket.socket(type=kind) as wrong, pytest.raises(RuntimeError, match="passed"):
        Gateway(tmp_path, [upstream.url]).start(**activated(wrong))


@pytest.mark.parametrize("is_abstract", [False, True])
def test_readiness_and_stopping_are_reported(start, upstream, cleanup, is_abstract):
    manager = cleanup.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    name = f"/tmp/trustgate-{uuid.uuid4().hex}"
    manager.bind("\0" * is_abstract + name)
    if not is_abstract:
        cleanup.callback(os.unlink, name)
    manager.settimeout(20)
    gateway = start(
        upstream, launcher=["env", f"NOTIFY_SOCKET={'@' * is_abstract}{name}"]
    )
    assert manager.recv(99) == b"READY=1"
    assert gateway.get("/").status == 200
    gateway.signal(signal.SIGTERM)
    assert manager.recv(99) == b"STOPPING=1"


def test_a_manager_that_is_gone_stops_nothing(start, upstream):
    gateway = start(upstream, launcher=["env", "NOTIFY_SOCKET=/nowhere"])
    assert gateway.get("/").status == 200


@pytest.fixture
def check_with(keystone, tmp_path):
    def check_with(variables, **auth):
        file = tmp_path / "trustgate.toml"
        sections = {"keystone": {"urls": [keystone.url]}} | (
            {"auth": auth} if auth else {}
        )
        file.write_text(toml(sections))
        env = {f"OS_{name.upper()}": value for name, value in variables.items()}
        return trustgate("check", "-c", file, env=env).stdout

    return check_with


def test_each_form_of_the_account_works_in_the_environment_and_the_file(
    check_with, cloud
):
    account = cloud.service
    named, project = account.auth_config(), cloud.projects["service"]
    credential = cloud.application_credential(account)
    application = {f"application_credential_{k}": v for k, v in credential.items()}
    forms = [
        named,
        {**named, "user_domain_id": "default", "project_domain_id": "default"},
        {**named, "project_id": project, "project_name": "the id wins"},
        {"user_id": account.id, "password": account.password, "project_id": project},
        application,
    ]
    only_in_the_environment = [
        {**named, "password": account.password + "\n", "project_id": ""},
        {
            **named,
            "project_name": "",
            "tenant_name": "service",
            "auth_type": "password",
        },
        {**named, "user_domain_name": "Default", "default_domain": "default"},
        {**application, "password": "x", "auth_type": "v3applicationcredential"},
    ]
    reports = [check_with({}, **form) for form in forms]
    reports += [check_with(f, from_env=True) for f in forms + only_in_the_environment]
    for report in reports:
        assert f"logs in as user {account.id}" in report and "error" not in report
    for wrong in ("user_domain_id", "project_domain_id", "default_domain"):
        assert "refused" in check_with({**named, wrong: "unknown"}, from_env=True)


def test_a_missing_variable_is_named_and_none_is_used_unasked(check_with, cloud):
    named = cloud.service.auth_config()
    for key in named:
        assert f"OS_{key.upper()}" in check_with({**named, key: ""}, from_env=True)
    report = check_with({"application_credential_id": "i"}, from_env=True)
    assert "OS_APPLICATION_CREDENTIAL_SECRET is not set" in report
    assert "OS_AUTH_TYPE" in check_with(
        {**named, "auth_type": "v3token"}, from_env=True
    )

    assert "no service account" in check_with(named)
    assert "password: is missing" in check_with(named, username="u", project_name="p")
    assert "mixes" in check_with(named, from_env=True, project_name="other")
