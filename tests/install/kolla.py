"""The Kolla-Ansible recipe: HAProxy, the gateway, uWSGI and Keystone. scripts/test-kolla runs this."""

import os
import re
import shutil
import uuid

import pytest
from lab.cloud import TOKENS, User
from lab.gateway import Gateway
from lab.process import (
    debian_path,
    wait_until,
)
from lab.servers import Embedded
from lab.wire import Address
from support.checks import ROOT, assert_rejection, line_of, run, trustgate
from support.kolla import (
    API,
    EXTERNAL,
    GLOBALS,
    INTERNAL,
    haproxy,
    register_user,
    render,
)

UWSGI, BALANCER = "keystone/keystone-uwsgi.ini", "haproxy/services.d/keystone.cfg"
CLIENT = "127.0.20.99"


class KollasUwsgi(Embedded):
    """Runs the rendered file, with the lab's paths in the place of the container's."""

    def command(self):
        plugins = debian_path("usr/lib/uwsgi/plugins")
        python = max(plugins.glob("python3*_plugin.so"))
        text = re.sub(
            r"(?m)^(logto2|uid|module|plugins|plugins-dir|static-map) = .*\n",
            "",
            self.ini,
        )
        (self.folder / "uwsgi.ini").write_text(
            text.replace("/etc/keystone/certs", str(self.certificates))
        )
        loaded = [f"--plugin={plugins / 'http_plugin.so'}", f"--plugin={python}"]
        return [
            debian_path("usr/bin/uwsgi-core"),
            f"--plugins-dir={plugins}",
            *loaded,
            "--ini=uwsgi.ini",
            "--wsgi-file=keystone_wsgi.py",
        ]


def shipped_gateway(etc, has_tls, ca_file):
    """HAProxy's connections come from 127.0.0.1 here."""
    text = (ROOT / "conf/kolla/trustgate.toml").read_text()
    text = text.replace("192.0.2.11", API).replace("192.0.2.10", "127.0.0.1")
    text = text.replace("/var/log/trustgate/", "")
    if has_tls:
        text = re.sub(r"(?m)^# (\w+_file = |\[server.tls)", r"\1", text).replace(
            "http://", "https://"
        )
    gateway = Gateway(etc, [], ca_file=ca_file, host=API)
    gateway.port, gateway.admin = 5002, Address(9501, API)
    gateway.config.write_text(text)
    return gateway


@pytest.mark.parametrize("has_tls", [False, True], ids=["plain", "backend TLS"])
def test_the_roll_out_and_the_way_back(
    site, cloud, catalog, authority, tmp_path, cleanup, has_tls
):
    variables = {
        "kolla_enable_tls_backend": has_tls,
        "haproxy_backend_cacert": str(authority.file),
    }
    before = render(tmp_path / "before", **variables)
    after = render(tmp_path / "after", GLOBALS, **variables)
    assert (after / UWSGI).read_text() == (before / UWSGI).read_text()

    etc, ca_file = tmp_path / "etc", authority.file if has_tls else None
    etc.mkdir()
    pair = authority.issue(API)
    for file, name in [
        (pair["cert_file"], "keystone-cert.pem"),
        (pair["key_file"], "keystone-key.pem"),
        (authority.file, "ca.pem"),
    ]:
        shutil.copy(file, etc / name)
    (etc / "password").write_text(cloud.service.password)
    keystone = KollasUwsgi(
        site, tmp_path / "uwsgi", address=Address(5000, API, ca_file)
    )
    keystone.ini, keystone.certificates = (after / UWSGI).read_text(), etc
    cleanup.enter_context(keystone)
    gateway = shipped_gateway(etc, has_tls, ca_file)
    cleanup.enter_context(gateway.start())

    fronts = {"internal": Address(5000, INTERNAL), "public": Address(5000, EXTERNAL)}
    for interface, front in fronts.items():
        catalog(front.url, interface)

    def check_endpoints():
        done = trustgate("check", "--endpoints", "--config", gateway.config)
        levels = [
            line.split(":")[0]
            for line in done.stdout.splitlines()
            if " endpoint of " in line
        ]
        return done.returncode, levels

    admin, foreign = cloud.admin, cloud.alice.as_trustor
    with haproxy([before / BALANCER], fronts.values(), tmp_path):
        assert check_endpoints() == (1, ["error", "error"])

    with haproxy([after / BALANCER], fronts.values(), tmp_path):
        assert (
            line_of(gateway, fronts["public"].get(foreign, admin.token))["decision"]
            == "would_deny"
        )
        gateway.config.write_text(
            gateway.config.read_text().replace('"audit"', '"enforce"', 1)
        )
        gateway.reload()
        forged = {
            "X-Forwarded-For": "192.0.2.66",
            "X-Forwarded-Host": "forged",
            "Forwarded": "host=forged",
            "X-Forwarded-Prefix": "/forged",
        }
        for front in fronts.values():
            login = front.request(
                "POST", TOKENS, body=admin.login_body(), source=CLIENT
            )
            token = login.header("X-Subject-Token")
            own = front.get(admin.as_trustor, token, headers=forged, source=CLIENT)
            assert own.trust_ids() == [cloud.admin_to_carol]
            assert (
                "forged" not in own.body.decode()
                and front.authority in own.json()["links"]["self"]
            )
            refusal = front.get(foreign, token, source=CLIENT)
            assert_rejection(refusal, 403)
            assert {
                line_of(gateway, reply)["client"] for reply in (login, own, refusal)
            } == {CLIENT}
        assert check_endpoints() == (0, ["ok", "ok"])
        assert "seq" not in gateway.logged(path="/healthcheck", status=200)

    gateway.process.kill()
    with haproxy([before / BALANCER], fronts.values(), tmp_path):
        wait_until(
            lambda: fronts["public"].get(foreign, admin.token).status == 200, "Keystone"
        )


def test_with_federation_apache_stays_where_it_is(tmp_path):
    custom = tmp_path / "config"
    (custom / "keystone").mkdir(parents=True)
    manual = (ROOT / "docs/deploying.md").read_text().replace("\\\n", "")
    (command,) = (
        line for line in manual.splitlines() if line.strip().startswith("sed ")
    )
    command = command.replace("/etc/kolla/config", str(custom))
    assert (
        run("sh", "-c", command, env={"VIRTUAL_ENV": os.environ["KOLLA"]}).returncode
        == 0
    )

    variables = {
        "enable_keystone_federation": True,
        "keystone_enable_federation_openid": False,
    }
    before = render(tmp_path / "before", **variables)
    after = render(
        tmp_path / "after", GLOBALS, node_custom_config=str(custom), **variables
    )
    apache = "keystone-httpd/httpd-keystone.conf"
    assert f"Listen {API}:5000" in (after / apache).read_text()
    for file in (apache, UWSGI):
        assert (after / file).read_text() == (before / file).read_text()
    assert (
        re.findall(r"server controller (\S+)", (after / BALANCER).read_text())
        == [f"{API}:5002"] * 2
    )


def test_a_second_deployment_passes_while_takeover_enforces(
    start, keystone, cloud, catalog, tmp_path
):
    gateway = start(keystone, takeover={"mode": "enforce"})
    catalog(gateway.url, "internal")
    user = User(f"nova-{uuid.uuid4().hex}", uuid.uuid4().hex, "service")
    auth = cloud.admin.auth_config() | {"auth_url": f"{gateway.url}/v3"}
    variables = {
        "service_ks_register_auth": auth
        | {"user_domain_id": "default", "project_domain_id": "default"},
        "service_ks_register_users": [
            {"project": user.project, "user": user.name, "password": user.password}
        ],
    }
    for name, changed in (("first", 1), ("second", 0)):
        done = register_user(tmp_path / name, GLOBALS, **variables)
        assert done.returncode == 0 and f"changed={changed}" in done.stdout, done.stdout
    assert cloud.token(user, "unscoped") and not gateway.lines(status=403)

    without_the_recipe = register_user(tmp_path / "third", **variables)
    assert without_the_recipe.returncode != 0
    assert gateway.logged(status=403)["change"] == "password"
