"""Real Heat behind the HAProxy recipe. scripts/test-heat runs this."""

import os
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from lab.cloud import Cloud, expect
from lab.gateway import FURTHER_RULES, RECORD_ONLY
from lab.keystone import Keystone
from lab.mariadb import mariadb_site
from lab.process import Process, free_port, is_listening, wait_until
from lab.wire import Address
from support.haproxy import Recipe

LOGIN = """\
auth_type = password
auth_url = {keystone}/v3
username = {service.name}
password = {service.password}
user_domain_id = default
"""
SCOPE = """\
project_name = service
project_domain_id = default
cafile = {ca_file}
"""
CONFIG = f"""\
[DEFAULT]
transport_url = fake:/
auth_encryption_key = 0123456789abcdef0123456789abcdef
stack_user_domain_id = {{domain}}
stack_domain_admin = heat-domain-admin
stack_domain_admin_password = heat-domain-password
heat_waitcondition_server_url = {{cfn}}/v1/waitcondition
heat_metadata_server_url = {{cfn}}
[database]
connection = mysql+pymysql://root@127.0.0.1:{{database_port}}/heat
[paste_deploy]
api_paste_config = {{home}}/etc/heat/api-paste.ini
[clients]
ca_file = {{ca_file}}
[clients_keystone]
auth_uri = {{keystone}}
[trustee]
{LOGIN}
[keystone_authtoken]
www_authenticate_uri = {{keystone}}
{LOGIN}{SCOPE}
[ec2authtoken]
endpoint_override = {{keystone}}
{LOGIN}{SCOPE}
"""


def template(handles):
    """Each handle and the policy has a stack user. The policy acts through the stack's trust."""
    nothing = {"type": "OS::Heat::None"}
    handle = {
        "type": "OS::Heat::WaitConditionHandle",
        "properties": {"signal_transport": "CFN_SIGNAL"},
    }
    resources = {f"handle{number}": handle for number in range(handles)}
    resources["group"] = {
        "type": "OS::Heat::AutoScalingGroup",
        "properties": {"min_size": 1, "max_size": 2, "resource": nothing},
    }
    resources["grow"] = {
        "type": "OS::Heat::ScalingPolicy",
        "properties": {
            "auto_scaling_group_id": {"get_resource": "group"},
            "adjustment_type": "change_in_capacity",
            "scaling_adjustment": 1,
        },
    }
    outputs = {
        "signal": {"value": {"get_attr": ["grow", "alarm_url"]}},
        "size": {"value": {"get_attr": ["group", "current_size"]}},
    }
    return {
        "heat_template_version": "2021-04-16",
        "resources": resources,
        "outputs": outputs,
    }


def make_heats_domain(cloud):
    domain = cloud.create("/v3/domains", domain={"name": "heat"})["id"]
    login = {"name": "heat-domain-admin", "password": "heat-domain-password"}
    admin = cloud.create("/v3/users", user=login | {"domain_id": domain})["id"]
    grant = f"/v3/domains/{domain}/users/{admin}/roles/{cloud.roles['admin']}"
    expect(204, cloud.call("PUT", grant, cloud.admin.token))
    cloud.create("/v3/roles", role={"name": "heat_stack_user"})
    return domain


def start_heat(cloud, site, domain, front, api, cfn, folder):
    for interface in ("public", "internal"):
        cloud.identity_endpoint(f"{front.url}/v3", interface)
    for kind, url in (
        ("orchestration", f"{api.url}/v1/$(project_id)s"),
        ("cloudformation", f"{cfn.url}/v1"),
    ):
        service = cloud.create("/v3/services", service={"type": kind})["id"]
        endpoint = {"service_id": service, "region_id": "RegionOne", "url": url}
        cloud.create("/v3/endpoints", endpoint=endpoint | {"interface": "public"})

    home, config = Path(os.environ["HEAT"]), folder / "heat.conf"
    site.query("CREATE DATABASE heat CHARACTER SET utf8")
    config.write_text(
        CONFIG.format(
            home=home,
            domain=domain,
            cfn=cfn.url,
            keystone=front.url,
            ca_file=front.ca_file,
            database_port=site.database_port,
            service=cloud.user("heat", role="admin", project="service"),
        )
    )
    # With -I, this file is not found in place of the package `heat`.
    server = [home / "bin/python", "-I", Path(__file__).with_name("heat_server.py")]
    process = Process(
        [*server, config, str(api.port), str(cfn.port)], folder / "heat.log"
    )
    process.wait_for(lambda: is_listening(api.port), "Heat")
    return process


@pytest.mark.parametrize("every_rule", [False, True], ids=["defaults", "every rule"])
def test_the_life_of_a_stack(every_rule, start, authority, tmp_path, cleanup):
    site = cleanup.enter_context(mariadb_site(tmp_path / "site"))
    methods = "[auth]\nmethods = password,token,ec2credential\n"
    keystone = Keystone(site, tmp_path / "keystone", settings=methods)
    cloud = Cloud(cleanup.enter_context(keystone).address)
    domain = make_heats_domain(cloud)

    settings = {"server": {"trusted_proxies": ["127.0.0.1"]}}
    if every_rule:
        settings |= {rule: {"mode": "enforce"} for rule in FURTHER_RULES}
        settings |= {rule: {"mode": "audit"} for rule in RECORD_ONLY}
        settings["takeover"]["exempt_domain_ids"] = [domain]
    gateways = [start(keystone, **settings) for _ in range(2)]
    # With a limit this low, a small stack fails unless Heat's host is exempt from it.
    edits = {"192.0.2.32/28": "127.0.0.1", "gt 600": "gt 5"}
    recipe = Recipe(gateways, authority, tmp_path, edits)
    cleanup.enter_context(recipe.start())
    api, cfn = Address(free_port()), Address(free_port())
    heat = start_heat(cloud, site, domain, recipe.front, api, cfn, tmp_path)
    cleanup.enter_context(heat)

    alice = cloud.alice
    token = cloud.token(alice)
    stacks = f"/v1/{cloud.projects['demo']}/stacks"

    def shown():
        return expect(200, api.get(stack, token)).json()["stack"]

    def wait_for(status):
        def ended():
            now = shown()
            assert "FAILED" not in now["stack_status"], now["stack_status_reason"]
            return now["stack_status"] == status

        wait_until(ended, status, seconds=180)

    def output(name):
        outputs = {it["output_key"]: it["output_value"] for it in shown()["outputs"]}
        return outputs[name]

    def trusts():
        return recipe.front.get(alice.as_trustor, token).trust_ids()

    def stack_users():
        users = cloud.call("GET", f"/v3/users?domain_id={domain}", cloud.admin.token)
        return sum(it["name"] != "heat-domain-admin" for it in users.json()["users"])

    create = {"stack_name": "life", "template": template(handles=2)}
    created = expect(201, api.request("POST", stacks, token, body=create))
    stack = f"{stacks}/life/{created.json()['stack']['id']}"
    wait_for("CREATE_COMPLETE")
    assert (len(trusts()), stack_users(), output("size")) == (1, 3, 1)

    signal = urlsplit(output("signal"))
    expect(200, cfn.request("POST", f"{signal.path}?{signal.query}", body=b""))
    wait_until(lambda: output("size") == 2, "the group to grow", seconds=180)

    update = {"template": template(handles=4)}
    expect(202, api.request("PUT", stack, token, body=update))
    wait_for("UPDATE_COMPLETE")
    assert stack_users() == 5

    expect(204, api.request("DELETE", stack, token))
    wait_for("DELETE_COMPLETE")
    wait_until(lambda: trusts() == [], "Heat to remove its trust")
    assert stack_users() == 0

    lines = [line for it in gateways for line in it.lines(message="request")]
    assert not [line for line in lines if line.get("decision") == "deny"]
    assert any(line.get("change") == "credential" for line in lines) == every_rule
