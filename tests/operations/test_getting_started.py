"""The commands of docs/getting-started.md, as they stand, on a newly bootstrapped Keystone."""

import re

from lab.cloud import TOKENS, User, expect
from lab.keystone import ADMIN_PASSWORD, Keystone
from lab.process import Process, free_port, is_listening, wait_until
from support.checks import ROOT
from support.guides import blocks, readers_environment, write_openrc

PAGE = (ROOT / "docs/getting-started.md").read_text()
DENIED = 'openstack trust list --trustor "$ALICE"'


def add_catalog(keystone):
    """Adds what `keystone-manage bootstrap` does when it is given URLs."""
    api, admin = keystone.address, User("admin", ADMIN_PASSWORD, "admin")
    login = api.request("POST", TOKENS, body=admin.login_body())
    token = login.header("X-Subject-Token")
    service = {"service": {"type": "identity", "name": "keystone"}}
    created = expect(201, api.request("POST", "/v3/services", token, body=service))
    for interface in ("public", "internal"):
        endpoint = {
            "service_id": created.json()["service"]["id"],
            "interface": interface,
            "region_id": "RegionOne",
            "url": f"{keystone.url}/v3",
        }
        body = {"endpoint": endpoint}
        expect(201, api.request("POST", "/v3/endpoints", token, body=body))
    return token


def test_the_tutorial(blank_site, tmp_path, cleanup):
    site = blank_site.copy_to(tmp_path / "site")
    keystone = cleanup.enter_context(Keystone(site, tmp_path / "server"))
    token, port = add_catalog(keystone), free_port()
    write_openrc(tmp_path, keystone)
    # The reader chooses the two addresses. The installation has a test of its own.
    _install, settings = blocks(PAGE, "bash")
    settings = settings.replace("http://127.0.0.1:5000", keystone.url)
    settings = settings.replace("5001\n", f"{port}\n")
    script = "".join(
        ["trap 'echo \"FAILED: $BASH_COMMAND\"' ERR\n", settings, *blocks(PAGE, "sh")]
    )
    log = tmp_path / "shell.log"
    shell = Process(["bash", "-c", script], log, readers_environment(tmp_path))
    cleanup.enter_context(shell).child.wait(600)

    output = log.read_text()
    assert re.findall(r"(?m)^FAILED: (.*)", output) == [DENIED], output
    assert output.count("passes through a trustgate") == 2
    in_use, partial = re.findall(r"(?m)^(?:warning|note|error): .*", output)
    assert "cannot listen on" in in_use and "may be partial" in partial
    assert output.count("\nComplete\n") == 2, output
    for line in "".join(blocks(PAGE, "text")).splitlines():
        assert " ".join(line.strip(" …").split()) in " ".join(output.split()), output

    wait_until(lambda: not is_listening(port), "the gateway to stop")
    endpoints = keystone.address.get("/v3/endpoints", token).json()["endpoints"]
    assert {endpoint["url"] for endpoint in endpoints} == {f"{keystone.url}/v3"}
