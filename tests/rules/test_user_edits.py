"""The user edits of Horizon 27 and Heat 27, sent through keystoneclient as their source sends them."""

import pytest
from keystoneauth1 import exceptions, session, token_endpoint
from keystoneclient.v3 import client
from lab.cloud import expect
from support.checks import line_of
from support.client import Client

ENFORCE = {"takeover": {"mode": "enforce"}, "credentials": {"mode": "enforce"}}

pytestmark = pytest.mark.mariadb


def horizon(user, **changed):
    """The Edit User form always sends the name, the email address and `lock_password`."""
    form = {"name": user.name, "email": "", "options": {"lock_password": False}}
    return form | changed


def heat(_user, **changed):
    """`OS::Keystone::User` sends what has changed, and always the domain."""
    return {"domain": "default"} | changed


@pytest.mark.parametrize(
    ("form", "changed", "change"),
    [
        (horizon, {"email": "new@example.org"}, "profile"),
        (horizon, {"options": {"lock_password": True}}, "profile"),
        (heat, {"description": "new"}, "profile"),
        (horizon, {"name": "another"}, "name"),
        (heat, {"domain": "another"}, "attribute"),
        (heat, {"password": "p"}, "password"),
        (
            horizon,
            {"options": {"lock_password": True, "multi_factor_auth_enabled": False}},
            "options",
        ),
    ],
)
def test_only_a_real_change_is_denied(start, keystone, cloud, form, changed, change):
    gateway, user = start(keystone, **ENFORCE), cloud.user()
    auth = token_endpoint.Token(f"{gateway.url}/v3", cloud.admin.token)
    users = client.Client(session=session.Session(auth)).users
    if change == "profile":
        edited = users.update(user.id, **form(user, **changed)).to_dict()
        assert changed.items() <= edited.items()
    else:
        with pytest.raises(exceptions.Forbidden):
            users.update(user.id, **form(user, **changed))
    assert gateway.logged(message="request", method="PATCH")["change"] == change


def test_a_name_is_unchanged_only_under_the_same_spellings(start, keystone, cloud):
    gateway, user = start(keystone, **ENFORCE), cloud.user()
    for user_id, name in [(user.id, user.name.upper()), (user.id.upper(), user.name)]:
        body = {"user": {"name": name}}
        reply = gateway.request(
            "PATCH", f"/v3/users/{user_id}", cloud.admin.token, body=body
        )
        assert line_of(gateway, expect(403, reply))["change"] == "name"


def test_the_service_account_changes_its_own_password(
    start, keystone, cloud, catalog, tmp_path
):
    account = cloud.user(role="service", project="service")
    gateway = start(keystone, auth=account.auth_config(), **ENFORCE)
    catalog(gateway.url)
    flags = ["--original-password", account.password, "--password", "new"]
    done = Client(gateway, account, tmp_path).run("user", "password", "set", *flags)
    assert done.returncode == 0, done.stderr
    account.password = "new"
    assert cloud.token(account)
