"""A real Keystone on a Unix socket, under a virtual host, and behind nginx."""

import contextlib
import os
import shutil
import socket
import tempfile
from pathlib import Path

import pytest
from lab.cloud import TOKENS, User
from lab.keystone import ADMIN_PASSWORD, Keystone
from lab.nginx import Nginx
from lab.servers import Apache, Uwsgi
from support.checks import at_once, line_of, run


class OnSocket:
    """Turns a server into one that listens on a Unix socket alone, with a short queue."""

    @property
    def path(self):
        return self.folder / "api.sock"

    def command(self):
        on_socket = {
            "--bind": [f"--bind=unix:{self.path}", "--umask=007", "--backlog=2"],
            "--http11-socket": [
                f"--http-socket={self.path}",
                "--chmod-socket=660",
                "--listen=2",
            ],
        }
        words = (on_socket.get(str(it).split("=")[0], [it]) for it in super().command())
        return [word for replacement in words for word in replacement]

    def _answers(self):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
            probe.connect(str(self.path))
            probe.sendall(b"GET /v3 HTTP/1.0\r\n\r\n")
            return b" 200 " in probe.recv(100)
        return False


class GunicornOnSocket(OnSocket, Keystone):
    pass


class UwsgiOnSocket(OnSocket, Uwsgi):
    pass


@pytest.fixture
def open_folder():
    """A folder that the user nobody may enter, which pytest's own are not."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        yield Path(name)


@pytest.mark.parametrize("kind", [GunicornOnSocket, UwsgiOnSocket])
def test_a_unix_socket_takes_a_burst_and_a_restart(
    start, new_keystone, cloud, check, kind
):
    server, bob = new_keystone(kind), cloud.bob
    url = f"unix:{server.path}"
    patient = {"connect_timeout": "1m", "health_interval": "100ms"}
    gateway = start(url, keystone=patient, auth=cloud.service.auth_config())
    assert f"ok: {url} is a Keystone" in check(keystone={"urls": [url]})

    reply = gateway.get(bob.as_trustor, bob.token)
    assert reply.json()["links"]["self"] == gateway.url + bob.as_trustor
    assert line_of(gateway, reply)["backend"] == url
    logins = at_once(
        40, lambda _: gateway.request("POST", TOKENS, body=bob.login_body())
    )
    assert {login.status for login in logins} == {201}

    server.kill()
    gateway.wait_ready(503)
    assert "nothing listens on the socket" in check(keystone={"urls": [url]})
    server.start()
    gateway.wait_ready()
    assert gateway.get(bob.as_trustor, cloud.token(bob)).status == 200


def test_check_names_the_user_who_may_not_open_a_socket(open_folder):
    path = open_folder / "api.sock"
    program = shutil.copy(os.environ["TRUSTGATE"], open_folder)
    # Root may open anything.
    other_user = {"user": 65534, "group": 65534} if os.getuid() == 0 else {}
    with socket.create_server(str(path), family=socket.AF_UNIX):
        path.chmod(0)
        done = run(program, "check", "--keystone", f"unix:{path}", **other_user)
    user = run("id", "-un", **other_user).stdout.strip()
    group = run("id", "-gn", **other_user).stdout.strip()
    assert "no permission to open the socket" in done.stdout
    assert f"runs as the user {user} and the group {group}" in done.stdout


class ApacheWithVirtualHost(Apache):
    """The default host serves nothing, and id.example insists on https."""

    modules = (*Apache.modules, "rewrite")
    more_config = """
<VirtualHost *>
    RewriteEngine On
    RewriteRule ^ - [R=404]
</VirtualHost>
<VirtualHost *>
    ServerName id.example
    RewriteEngine On
    RewriteCond %{HTTP:X-Forwarded-Proto} !=https
    RewriteRule ^(.*) https://id.example$1 [R=301]
</VirtualHost>
"""

    def _answers(self):
        with contextlib.suppress(OSError):
            headers = {"Host": "id.example", "X-Forwarded-Proto": "https"}
            return self.address.get("/v3", headers=headers).status == 200
        return False


def test_a_virtual_host_with_a_redirect_works_with_headers(
    start, blank_site, open_folder, check, cleanup
):
    site = blank_site.copy_to(open_folder / "site")
    apache = cleanup.enter_context(ApacheWithVirtualHost(site, open_folder / "server"))
    admin = User("admin", ADMIN_PASSWORD, "admin")

    def findings(**settings):
        return check(
            keystone={"urls": [apache.url], **settings}, auth=admin.auth_config()
        )

    without = findings(tls_server_name="id.example")
    assert (
        "it has no effect" in without and "set Host under [keystone.headers]" in without
    )
    redirected = findings(headers={"Host": "id.example"})
    assert "a redirect to https://id.example/v3" in redirected
    assert "X-Forwarded-Proto or Host under [keystone.headers]" in redirected
    headers = {"Host": "id.example", "X-Forwarded-Proto": "https"}
    assert "error" not in findings(headers=headers)

    gateway = start(
        apache,
        https=True,
        keystone={"headers": headers},
        cache={"learn_from_logins": False},
        auth=admin.auth_config(),
    )
    gateway.wait_ready()
    host = {"Host": "id.example"}
    login = gateway.request("POST", TOKENS, body=admin.login_body(), headers=host)
    admin.id, token = (
        login.json()["token"]["user"]["id"],
        login.header("X-Subject-Token"),
    )
    assert gateway.get(admin.as_trustor, token, headers=host).status == 200
    assert gateway.get("/v3").status == 404


def test_a_rate_limit_behind_the_gateway_counts_each_clients_introspections(
    start, keystone, cloud, tmp_path
):
    zone = "limit_req_zone x$http_x_forwarded_for zone=each:1m rate=1r/m;"
    limited = f"""location /v3/ {{ limit_req zone=each burst=2 nodelay; proxy_pass {keystone.url}; }}
        location / {{ proxy_pass {keystone.url}; }}"""
    with Nginx(tmp_path, limited, zone) as nginx:
        gateway, bob = start(nginx), cloud.bob
        for number in range(10):
            source = f"127.0.3.{number + 1}"
            assert (
                gateway.get(bob.as_trustor, cloud.token(bob), source=source).status
                == 200
            )


@pytest.mark.parametrize("status", [401, 403, 404])
def test_check_finds_a_proxy_that_replaces_an_error(
    keystone, cloud, check, tmp_path, status
):
    replacing = f"""location / {{
            proxy_pass {keystone.url}; proxy_intercept_errors on; error_page {status} /page;
        }}
        location = /page {{ return {status} "Sorry"; }}"""
    with Nginx(tmp_path, replacing) as nginx:
        findings = check(
            keystone={"urls": [nginx.url]}, auth=cloud.service.auth_config()
        )
    assert f"a proxy replaces Keystone's {status}" in findings
