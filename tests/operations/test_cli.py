"""Flags, config files, and `trustgate check`."""

import os
import shutil
import socket
import tomllib

import pytest
from lab.certificates import Authority
from lab.process import Process, free_port, is_listening
from lab.wire import Address
from support.checks import ROOT, trustgate
from support.scripted import THEIRS


def test_help_and_version():
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    assert trustgate("--version").stdout == f"trustgate {version}\n"
    assert all(word in trustgate("--help").stdout for word in ("check", "--keystone"))


@pytest.mark.parametrize(
    "file",
    [[], *([flag, ROOT / "conf/trustgate.toml"] for flag in ("--config", "-c", "-f"))],
)
def test_flags_serve_with_no_file_and_override_one(keystone, cloud, tmp_path, file):
    address = Address(free_port())
    flags = ["--keystone", f"{keystone.url}/v3", "--listen", address.authority]
    with Process([os.environ["TRUSTGATE"], *file, *flags], tmp_path / "log") as process:
        process.wait_for(lambda: is_listening(address.port), "the gateway")
        assert address.get(cloud.bob.as_trustor, cloud.bob.token).status == 200
        assert address.get(cloud.bob.as_trustor, cloud.admin.token).status == 403


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[cache]\n\nttl = true", ":3: cache.ttl: expected seconds"),
        (
            "[policy]\nmod = 1",
            ":2: policy.mod: unknown field `mod`, expected one of `mode`",
        ),
        ("[cache", ":1: "),
        ("", ": keystone.urls: at least one URL is required"),
        (
            "[keystone]\nurls = ['https://k']\nca_file = 'no.pem'",
            ": keystone.ca_file: ",
        ),
        (None, ": cannot read the file"),
    ],
)
def test_a_config_error_names_the_file_and_key(tmp_path, text, message):
    file = tmp_path / "bad.toml"
    if text is not None:
        file.write_text(text)
    for command in ([], ["check"]):
        done = trustgate(*command, "--config", file)
        assert done.returncode == 1
        assert f"{file}{message}" in done.stdout + done.stderr


def test_a_config_of_5920aac_with_every_key_serves(
    start, upstream, authority, tmp_path
):
    folder, front = tmp_path / "etc", Address(free_port(), ca_file=authority.file)
    shutil.copytree(ROOT / "tests/formats/1", folder)
    files = [*authority.issue().values(), authority.file]
    for file, name in zip(files, ["chain.pem", "key.pem", "ca.pem"], strict=True):
        shutil.copy(file, folder / name)
    config, backend = (
        folder / "5920aac.toml",
        start(upstream, https=True, policy={"mode": "audit"}),
    )
    config.write_text(config.read_text().replace(":9501", f":{free_port()}"))
    flags = ["-c", config, "--keystone", backend.url, "--listen", front.authority]
    upstream.on["other"] = lambda call: call.reply(
        200, {"credential": {"user_id": "you"}}
    )
    with Process([os.environ["TRUSTGATE"], *flags], tmp_path / "log") as process:
        process.wait_for(lambda: is_listening(front.port), "the gateway")
        assert [front.get(t, "t").status for t in (THEIRS, "/v3/credentials/c")] == [
            200,
            403,
        ]
        assert front.request("PATCH", "/v3/users/you", "t", body={}).status == 200


def test_a_port_in_use_is_a_clear_error():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = trustgate("--keystone", f"http://{address}", "--listen", address)
    assert done.returncode == 1
    assert (
        f"cannot listen on {address} (server.listen): Address already in use"
        in done.stderr
    )


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")],
)
def test_files_from_any_editor_pass(check, cloud, tmp_path, encoding, newline):
    auth = {**cloud.service.auth_config(), "password_file": "secret"}
    (tmp_path / "secret").write_text(
        auth.pop("password") + "\n", encoding, newline=newline
    )
    report = check(auth=auth, encoding=encoding, newline=newline)
    assert {line.split(":")[0] for line in report.splitlines()} == {"ok"}
    assert f"logs in as user {cloud.service.id}" in report


def test_check_warns_without_a_service_account(check):
    report = check()
    assert "warning: no service account" in report
    assert "error" not in report


def test_check_names_each_bad_backend(
    check, keystone, tls_keystone, upstream, tmp_path
):
    dead = f"http://127.0.0.1:{free_port()}"
    remedies = {
        dead: "Start Keystone",
        f"{keystone.url}/identity": "prefix",
        upstream.url: "version document",
        tls_keystone.url: "keystone.ca_file",
    }
    settings = {"urls": [keystone.url, *remedies], "ca_file": Authority(tmp_path).file}
    errors = [
        line
        for line in check(keystone=settings).splitlines()
        if line.startswith("error")
    ]
    for line, (url, remedy) in zip(errors, remedies.items(), strict=True):
        assert url in line and remedy in line


def test_check_names_a_bad_certificate(check, authority):
    good = authority.issue()
    assert "error" not in check(tls=good)
    assert "Renew it soon" in check(tls=authority.issue(days=3))
    assert "has expired" in check(tls=authority.issue(days=-1))
    assert "does not match" in check(
        tls={**good, "key_file": authority.issue()["key_file"]}
    )
    assert "expected a PEM chain" in check(tls={**good, "cert_file": good["key_file"]})


def test_check_names_refused_credentials(check, cloud):
    report = check(auth={**cloud.service.auth_config(), "password": "wrong-password"})
    assert "error: keystone.auth: Keystone refused the credentials" in report
    assert "wrong-password" not in report


def test_check_names_an_account_that_cannot_validate(check, cloud, tmp_path):
    token_file = tmp_path / "token"
    token_file.write_text(cloud.alice.token + "\n")
    for flags in ([], ["--token-file", token_file]):
        assert "openstack role add" in check(*flags, auth=cloud.bob.auth_config())
        assert "error" not in check(*flags, auth=cloud.service.auth_config())
    assert "own token" in check(
        "--token-file", token_file, auth=cloud.alice.auth_config()
    )


def test_check_tries_the_listeners(check, upstream):
    here = f"127.0.0.1:{free_port()}"
    assert "error: cannot listen" in check(server={"listen": "192.0.2.1:5001"})
    assert "a different port" in check(server={"listen": here, "admin_listen": here})
    assert "warning: cannot listen" in check(server={"listen": upstream.authority})
