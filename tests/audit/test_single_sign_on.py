"""Real federation: Keystone under Apache with mod_auth_openidc, and an OpenID provider."""

import contextlib
import json
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qs, urlencode, urlsplit

import pytest
from lab.cloud import LIST, TOKENS, Cloud, expect
from lab.gateway import RECORDING, Gateway
from lab.process import Process, free_port, is_listening, need
from lab.servers import Apache
from lab.takeover import FEDERATION
from lab.wire import Address
from support.browser import Browser, inputs
from support.checks import ROOT, assert_rejection, run
from support.guides import blocks

DASHBOARD = "http://127.0.0.1/auth/websso/"
PROTOCOL = f"{FEDERATION}/identity_providers/corp/protocols/openid"
WEBSSO = "/v3/auth/OS-FEDERATION/identity_providers/corp/protocols/openid/websso"
CLIENT = "127.0.0.9"
MODULES = ("authn_core", "authz_user", "auth_openidc", "filter", "deflate")
OPENIDC = """
AddOutputFilterByType DEFLATE text/html
OIDCProviderMetadataURL {provider}/.well-known/openid-configuration
OIDCOAuthServerMetadataURL {provider}/.well-known/openid-configuration
OIDCClientID keystone
OIDCClientSecret secret
OIDCCryptoPassphrase passphrase
OIDCClaimPrefix "OIDC-"
<Location /v3/auth/OS-FEDERATION>
  AuthType openid-connect
  Require valid-user
</Location>
<Location /redirect_uri>
  AuthType openid-connect
  Require valid-user
</Location>
<Location {protocol}/auth>
  AuthType auth-openidc
  Require valid-user
</Location>
"""
KEYSTONE = f"""
[auth]
methods = password,token,openid
[openid]
remote_id_attribute = HTTP_OIDC_ISS
[federation]
trusted_dashboard = {DASHBOARD}
sso_callback_template = {sys.prefix}/etc/keystone/sso_callback_template.html
"""


def register(cloud, provider):
    """Everyone whom the provider knows becomes a member of the project demo."""
    project = {"name": "demo", "roles": [{"name": "member"}]}
    local = [{"user": {"name": "{0}"}}, {"projects": [project]}]
    rules = [{"remote": [{"type": "OIDC-sub"}], "local": local}]
    fields = {"enabled": True, "remote_ids": [provider.url], "domain_id": "default"}
    for path, body in {
        f"{FEDERATION}/identity_providers/corp": {"identity_provider": fields},
        f"{FEDERATION}/mappings/corp": {"mapping": {"rules": rules}},
        PROTOCOL: {"protocol": {"mapping_id": "corp"}},
    }.items():
        expect(201, cloud.call("PUT", path, cloud.admin.token, body=body))


@pytest.fixture(scope="module")
def sso(blank_site):
    need("client")
    with contextlib.ExitStack() as stack:
        # Under root, Apache runs as nobody, who may not enter pytest's folders.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        provider = Address(free_port())
        command = [shutil.which("oidc-provider-mock"), f"--port={provider.port}"]
        process = stack.enter_context(Process(command, folder / "provider.log"))

        apache = Apache(
            blank_site.copy_to(folder / "site"), folder / "apache", settings=KEYSTONE
        )
        gateway = Gateway(folder, [apache.url], RECORDING)
        (documented,) = blocks((ROOT / "docs/deploying.md").read_text(), "apache")
        apache.modules = (*apache.modules, *MODULES)
        apache.more_config = OPENIDC.format(provider=provider.url, protocol=PROTOCOL)
        apache.more_config += re.sub("https://[^/]*", gateway.url, documented)
        stack.enter_context(apache)
        stack.enter_context(gateway.start())
        process.wait_for(lambda: is_listening(provider.port), "the OpenID provider")

        cloud = Cloud(apache.address)
        register(cloud, provider)
        cloud.identity_endpoint(f"{gateway.url}/v3", "public")
        yield SimpleNamespace(
            cloud=cloud, gateway=gateway, provider=provider, folder=folder
        )


def assert_lists_only_own_trusts(sso, token, user_id):
    cloud, gateway = sso.cloud, sso.gateway
    project = cloud.projects["demo"]
    # With this role, Keystone itself would show everybody's trusts.
    grant = f"/v3/projects/{project}/users/{user_id}/roles/{cloud.roles['admin']}"
    expect(204, cloud.call("PUT", grant, cloud.admin.token))
    identity = {"methods": ["token"], "token": {"id": token}}
    body = {"auth": {"identity": identity, "scope": {"project": {"id": project}}}}
    token = expect(201, gateway.request("POST", TOKENS, body=body)).header(
        "X-Subject-Token"
    )

    trust = {"trustor_user_id": cloud.alice.id, "trustee_user_id": user_id}
    trust = cloud.create(
        LIST, cloud.alice.token, trust=trust | {"impersonation": False}
    )
    assert gateway.get(f"{LIST}?trustee_user_id={user_id}", token).trust_ids() == [
        trust["id"]
    ]
    assert cloud.call("GET", cloud.alice.as_trustor, token).status == 200
    for target in (cloud.alice.as_trustor, LIST):
        assert_rejection(gateway.get(target, token), 403)


@pytest.mark.parametrize("encoding", ["gzip", "identity"])
def test_a_websso_login(sso, encoding):
    name = f"web-{encoding}"
    browser = Browser(CLIENT, {"Accept-Encoding": encoding})
    target = f"{WEBSSO}?{urlencode({'origin': DASHBOARD})}"
    page = browser.submit(sso.gateway.url + target, sub=name)
    token = inputs(page)["token"]
    assert page.url.startswith(sso.gateway.url)
    direct = browser.get(sso.cloud.address.url + target)
    assert direct.headers.get("Content-Encoding", "identity") == encoding

    event = sso.gateway.logged(caller_name=f"{name}@Default")
    assert (event["outcome"], event["path"], event["client"]) == (
        "login",
        WEBSSO,
        CLIENT,
    )
    assert (event["identity_provider"], event["methods"]) == ("corp", ["openid"])
    assert token not in sso.gateway.log.read_text()
    assert_lists_only_own_trusts(sso, token, event["caller"])


def token_from_the_provider(provider, name):
    query = {"client_id": "cli", "redirect_uri": DASHBOARD, "response_type": "code"}
    url = f"{provider.url}/oauth2/authorize?{urlencode(query | {'scope': 'openid'})}"
    browser = Browser(CLIENT)
    redirect = browser.post(url, {"sub": name}, allow_redirects=False)
    (code,) = parse_qs(urlsplit(redirect.headers["Location"]).query)["code"]
    grant = {
        "grant_type": "authorization_code",
        "code": code,
        "redirect_uri": DASHBOARD,
    }
    tokens = browser.post(f"{provider.url}/oauth2/token", grant, auth=("cli", "secret"))
    # This provider's access tokens are opaque, and Apache can verify only a signed one.
    return tokens.json()["id_token"]


def test_a_command_line_login_and_a_report_with_its_token(sso):
    openrc = {
        "HOME": str(sso.folder),
        "OS_AUTH_URL": f"{sso.gateway.url}/v3",
        "OS_AUTH_TYPE": "v3oidcaccesstoken",
        "OS_IDENTITY_PROVIDER": "corp",
        "OS_PROTOCOL": "openid",
        "OS_ACCESS_TOKEN": token_from_the_provider(sso.provider, "shell"),
        "OS_PROJECT_ID": sso.cloud.projects["demo"],
    }
    done = run("openstack", "token", "issue", "--format=json", env=openrc)
    assert done.returncode == 0, done.stderr
    issued = json.loads(done.stdout)
    event = sso.gateway.logged(path=f"{PROTOCOL}/auth", outcome="login")
    assert (event["caller"], event["identity_provider"]) == (issued["user_id"], "corp")
    assert_lists_only_own_trusts(sso, issued["id"], issued["user_id"])

    report = [os.environ["TRUSTGATE"], "report", "events", "--names", "--format=text"]
    report += ["--caller", issued["user_id"], sso.gateway.log]
    assert "export OS_TOKEN=$(openstack token issue" in run(*report, env=openrc).stderr
    stale = run(*report, env=openrc | {"OS_TOKEN": "stale"})
    assert "OS_TOKEN is not valid" in stale.stderr and " on demo" not in stale.stdout
    named = run(*report, env=openrc | {"OS_TOKEN": issued["id"]})
    assert "logged in through corp on demo" in named.stdout
