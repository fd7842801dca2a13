"""Real Horizon behind each HAProxy recipe. scripts/test-horizon runs this."""

import os
import signal
from pathlib import Path

import pytest
from lab.cloud import TOKENS
from lab.gateway import RECORDING, Gateway
from lab.process import (
    Process,
    debian_path,
    free_port,
    is_listening,
    unpacked_libraries,
)
from lab.wire import Address
from support.browser import Browser
from support.checks import ROOT, line_of
from support.guides import blocks
from support.haproxy import Recipe
from support.kolla import API, EXTERNAL, GLOBALS, INTERNAL, haproxy, render

MANUAL = (ROOT / "docs/deploying.md").read_text()
# Horizon's and HAProxy's connections come from 127.0.0.1.
BROWSER, FORGED = "127.0.20.99", "192.0.2.66"
FORGED_HEADERS = {
    "X-Forwarded-For": FORGED,
    "X_Forwarded_For": f"{FORGED};by=x, for=unknown",
    "X-Forwarded_For": FORGED,
    "Forwarded": f"for={FORGED}",
    "Connection": "X-Forwarded-For",
}
SETTINGS = """
from openstack_dashboard.settings import *
ALLOWED_HOSTS = ["*"]
COMPRESS_ENABLED, COMPRESS_OFFLINE, COMPRESS_PRECOMPILERS = False, False, ()
CACHES = {{"default": {{"BACKEND": "django.core.cache.backends.locmem.LocMemCache"}}}}
OPENSTACK_KEYSTONE_URL = "{keystone}/v3"
OPENSTACK_SSL_CACERT = "{ca_file}"
"""
# uWSGI embeds the system's Python, which must be shown Horizon's packages.
WSGI = """
import sys
sys.path = [path for path in sys.path if "-packages" not in path] + ["{packages}"]
from django.core.wsgi import get_wsgi_application
application = get_wsgi_application()
"""


def start_horizon(address, keystone, ca_file, folder):
    """Under uWSGI, as in Kolla, which reads an underscore in a header's name as a dash."""
    (documented,) = blocks(MANUAL, "python")
    settings = SETTINGS.format(keystone=keystone.url, ca_file=ca_file) + documented
    (folder / "lab_settings.py").write_text(settings)
    plugin = max(debian_path("usr/lib/uwsgi/plugins").glob("python3*_plugin.so"))
    command = [
        debian_path("usr/bin/uwsgi-core"),
        f"--plugin={plugin}",
        "--buffer-size=65535",
    ]
    command += [f"--http-socket={address.authority}", "--threads=4", "--need-app"]
    (packages,) = Path(os.environ["HORIZON"]).glob("lib/python3*/site-packages")
    (folder / "horizon_wsgi.py").write_text(WSGI.format(packages=packages))
    command += ["--wsgi-file=horizon_wsgi.py", "--add-header=Connection: close"]
    environment = {
        "PATH": "/usr/bin:/bin",
        "DJANGO_SETTINGS_MODULE": "lab_settings",
        "PYTHONPATH": str(folder),
    }
    process = Process(
        command, folder / "horizon.log", unpacked_libraries() | environment
    )
    process.wait_for(lambda: is_listening(address.port), "Horizon")
    assert address.get("/auth/login/").status == 200
    return process


def plain_recipe(gateway, horizon, authority, folder):
    """Returns HAProxy's config files, and its addresses for Keystone and for Horizon."""
    recipe = Recipe(
        [gateway] * 2, authority, folder, {"192.0.2.21 192.0.2.22": "127.0.0.1"}
    )
    config, dashboard = recipe.file.read_text(), Address(free_port())
    (documented,) = blocks(MANUAL, "haproxy")
    config += f"listen horizon\n bind {dashboard.authority}\n{documented} server one {horizon.authority}\n"
    recipe.file.write_text(config)
    return [recipe.file], recipe.front, dashboard


def kolla_recipe(gateway, horizon, _authority, folder):
    dashboard = Address(free_port(), EXTERNAL)
    ports = {"horizon_port": dashboard.port, "horizon_listen_port": horizon.port}
    ports |= {
        f"keystone_{it}_listen_port": gateway.port for it in ("internal", "public")
    }
    node = render(folder / "kolla", GLOBALS, **ports)
    return (
        sorted(node.glob("haproxy/services.d/*.cfg")),
        Address(5000, INTERNAL),
        dashboard,
    )


@pytest.mark.parametrize("recipe", [plain_recipe, kolla_recipe])
def test_the_events_have_the_browsers_address(
    recipe, keystone, cloud, catalog, authority, tmp_path, cleanup
):
    settings = {
        "server": {"trusted_proxies": ["127.0.0.1"]},
        "takeover": {"mode": "enforce"},
    }
    gateway = Gateway(tmp_path, [keystone.url], settings | RECORDING, host=API)
    cleanup.enter_context(gateway.start())
    horizon = Address(free_port())
    files, front, dashboard = recipe(gateway, horizon, authority, tmp_path)
    for interface in ("public", "internal"):
        catalog(front.url, interface)
    cleanup.enter_context(start_horizon(horizon, front, authority.file, tmp_path))
    cleanup.enter_context(haproxy(files, [front, dashboard], tmp_path))

    admin, user = cloud.user(role="admin"), cloud.user()
    for number, headers in enumerate([{}, FORGED_HEADERS]):
        browser = Browser(BROWSER, headers)
        login = {
            "username": admin.name,
            "password": admin.password,
            "region": "default",
        }
        browser.submit(f"{dashboard.url}/auth/login/?next=/identity/", **login)
        users = f"{dashboard.url}/identity/users/{user.id}"
        browser.submit(f"{users}/update/", email=f"{number}@example.com", project="")
        create = f"{dashboard.url}/identity/application_credentials/create/"
        browser.submit(create, name=f"horizon-{number}")
    reset = browser.submit(
        f"{users}/change_password/", password="new", confirm_password="new"
    )
    assert "Unable to update the user" in reset.text

    wrong = front.request(
        "POST", TOKENS, body={}, headers=FORGED_HEADERS, source=BROWSER
    )
    assert line_of(gateway, wrong)["client"] == BROWSER
    gateway.signal(signal.SIGTERM)
    gateway.process.child.wait(60)
    events = [
        line
        for line in gateway.lines(message="request", caller=admin.id)
        if "seq" in line
    ]
    seen = [(event.get("action"), event["outcome"]) for event in events]
    session = [(None, "login")] * 2 + [
        ("update_user", "changed"),
        ("create_application_credential", "own"),
    ]
    assert seen == [*session, *session, ("update_user", "refused")]
    assert {event["client"] for event in events} == {BROWSER}
