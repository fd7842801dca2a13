"""The real `openstack` client, with the catalog pointing at the gateway."""

import pytest
from lab.cloud import LIST
from support.checks import ROOT
from support.client import Client


@pytest.mark.parametrize("role", ["member", "admin"])
def test_the_client(gateway, cloud, catalog, tmp_path, role):
    catalog(gateway.url)
    user, friend = cloud.user(role=role), cloud.user()
    received = cloud.trust(friend, user)
    client = Client(gateway, user, tmp_path)

    assert client.show("token", "issue")["user_id"] == user.id
    options = ["--project", cloud.projects["demo"], "--role", cloud.roles["member"]]
    given = client.show("trust", "create", *options, user.id, friend.id)["id"]
    assert client.show("trust", "show", given)["trustee_user_id"] == friend.id

    assert client.trusts("--auth-user") == {given, received}
    assert client.trusts("--trustor", user.id) == {given}
    assert client.trusts("--trustee", user.id) == {received}
    assert client.trusts("--trustor", friend.id) == 403
    assert client.trusts("--trustee", friend.id) == 403
    assert "openstack trust list --auth-user" in client.error

    assert client.run("trust", "delete", given).returncode == 0
    assert cloud.address.get(user.as_trustor, user.token).trust_ids() == []
    assert gateway.metric("introspection_duration_seconds_count") == 0


@pytest.mark.parametrize("role", ["member", "admin"])
@pytest.mark.parametrize("unfiltered", ["deny", "own", "forward"])
def test_a_list_without_a_filter(
    start, keystone, cloud, catalog, tmp_path, unfiltered, role
):
    gateway = start(keystone, policy={"unfiltered": unfiltered})
    catalog(gateway.url)
    user, friend = cloud.user(role=role), cloud.user()
    given, received = cloud.trust(user, friend), cloud.trust(friend, user)

    everybodys = set(cloud.address.get(LIST, cloud.admin.token).trust_ids())
    expected = {
        "deny": 403,
        "own": {given, received},
        "forward": everybodys if role == "admin" else 403,
    }
    assert Client(gateway, user, tmp_path).trusts() == expected[unfiltered]


def test_the_clients_commands_for_trusts_and_secrets(
    start, keystone, cloud, catalog, tmp_path
):
    enforce = {"mode": "enforce"}
    gateway = start(keystone, single_trust=enforce, credentials=enforce)
    catalog(gateway.url)
    admin, other = cloud.user(role="admin"), cloud.user()
    client = Client(gateway, admin, tmp_path)
    own, theirs = cloud.ec2_key(admin), cloud.ec2_key(other)

    assert [row["ID"] for row in client.show("credential", "list")] == [own["id"]]
    assert own["secret"] in client.show("credential", "show", own["id"])["blob"]
    (listed,) = client.show("ec2", "credentials", "list")
    assert listed["Secret"] == own["secret"]
    assert (
        client.show("ec2", "credentials", "show", own["access"])["secret"]
        == own["secret"]
    )
    received = cloud.trust(other, admin)
    assert client.show("trust", "show", received)["trustor_user_id"] == other.id

    foreign = cloud.trust(other, other)
    for words in [
        ("credential", "show", theirs["id"]),
        ("ec2", "credentials", "list", "--user", other.id),
        ("ec2", "credentials", "show", theirs["access"]),
        ("trust", "show", foreign),
        ("trust", "delete", foreign),
    ]:
        done = client.run(*words)
        assert done.returncode and "You may" in done.stderr, (words, done.stderr)
        assert theirs["secret"] not in done.stdout
    assert gateway.request("DELETE", f"{LIST}/{foreign}", admin.token).status == 204


@pytest.mark.parametrize(
    ("unfiltered", "error"),
    [("own", "No Trust found"), ("deny", "You may list only your own trusts")],
)
def test_a_denied_trust_show_prints_the_error_that_the_manual_names(
    start, keystone, cloud, catalog, tmp_path, unfiltered, error
):
    gateway = start(
        keystone, policy={"unfiltered": unfiltered}, single_trust={"mode": "enforce"}
    )
    catalog(gateway.url)
    client = Client(gateway, cloud.admin, tmp_path)
    done = client.run("trust", "show", cloud.alice_to_bob)
    assert done.returncode and error in done.stderr, done.stderr
    assert gateway.logged(reason="foreign_trust")["status"] == 403
    assert error in (ROOT / "docs/troubleshooting.md").read_text()
