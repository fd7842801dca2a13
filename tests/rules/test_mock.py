"""The mock of the Rust tests answers as the real Keystone does."""

import json

import pytest
from lab.cloud import LIST, TOKENS, Cloud, User
from lab.keystone import Keystone
from lab.mock import Mock

USERS = ("admin", "alice", "bob", "carol", "service")
TRUSTS = (("alice", "bob"), ("bob", "carol"), ("admin", "carol"))
CALLERS = (*USERS, "admin.system", "bob.impersonated", "nonsense")
QUERIES = (
    "",
    "?name=x",
    "?trustor_user_id=",
    "?trustor_user_id={alice}",
    "?trustee_user_id={bob}",
    "?trustor%5Fuser_id={bob}",
    "?trustor_user_id={bob}&trustee_user_id={carol}",
    "?trustor_user_id={alice}&trustor_user_id={bob}",
    "?trustor_user_id=&trustee_user_id={carol}",
)
READS = (
    "/v3",
    "/healthcheck",
    *(LIST + query for query in QUERIES),
    LIST + "/{alice-to-bob}",
    LIST + "/gone",
    "/v3/credentials",
    "/v3/credentials?user_id={alice}",
    "/v3/credentials/{alice-seed}",
    "/v3/users/{alice}",
)
# The fields that the gateway or a test reads. The mock may leave out any other.
KEYS = {
    *("error", "code", "title", "trusts", "trust", "credentials", "credential"),
    *("token", "user", "id", "user_id", "trustor_user_id", "trustee_user_id"),
    *("system", "all", "OS-TRUST:trust", "trustee_user", "type"),
}


class Side:
    """One of the two servers, with its own ids and tokens for the mock's names."""

    def __init__(self, address, ids, tokens):
        self.address, self.ids, self.tokens = address, ids, tokens
        self.names = {value: name for name, value in ids.items()}

    def ask(self, method, target, caller, subject=None, body=None):
        headers = {"X-Subject-Token": self.tokens[subject]} if subject else {}
        reply = self.address.request(
            method, target.format_map(self.ids), self.tokens[caller], headers, body
        )
        is_json = reply.body and reply.header("Content-Type") == "application/json"
        return {
            "status": reply.status,
            "vary": reply.all("Vary"),
            "has a token": bool(reply.header("X-Subject-Token")),
            "names the policy": b"identity:validate_token" in reply.body,
            "body": self.essence(reply.json()) if is_json else None,
        }

    def essence(self, value):
        if isinstance(value, list):
            return sorted((self.essence(item) for item in value), key=json.dumps)
        if not isinstance(value, dict):
            return self.names.get(value, value)
        return {key: self.essence(value[key]) for key in sorted(KEYS & set(value))}


@pytest.fixture
def real(blank_site, tmp_path):
    """A new cloud with the mock's users, trusts and credentials."""
    with Keystone(blank_site.copy_to(tmp_path / "site"), tmp_path / "server") as server:
        cloud = Cloud(server.address)
        users = {name: getattr(cloud, name) for name in USERS}
        ids = {name: user.id for name, user in users.items()}
        for trustor, trustee in TRUSTS:
            made = cloud.trust(users[trustor], users[trustee], trustor == "bob")
            ids[f"{trustor}-to-{trustee}"] = made
        for owner in ("alice", "bob"):
            ids[f"{owner}-seed"] = cloud.totp_seed(users[owner])["id"]
        tokens = {name: user.token for name, user in users.items()} | {
            "admin.system": cloud.token(cloud.admin, {"system": {"all": True}}),
            "bob.impersonated": cloud.trust_token(cloud.carol, ids["bob-to-carol"]),
            "nonsense": "nonsense",
        }
        yield Side(server.address, ids, tokens), cloud.alice


def test_the_mock_answers_as_keystone_does(real, tmp_path):
    keystone, alice = real
    requests = [("GET", target, caller) for target in READS for caller in CALLERS]
    requests += [("HEAD", LIST, caller) for caller in CALLERS]
    requests += [("GET", TOKENS, one, other) for one in CALLERS for other in CALLERS]
    edit = {"user": {"email": "alice@example.org"}}
    requests += [("PATCH", "/v3/users/{alice}", who, None, edit) for who in CALLERS]
    for user in (alice, User("nobody", "password", "demo")):
        requests.append(("POST", TOKENS, "alice", None, user.login_body()))
    requests += [
        ("DELETE", TOKENS, "bob", "alice"),
        ("DELETE", TOKENS, "alice", "alice"),
        ("GET", TOKENS, "service", "alice"),
        ("GET", LIST + "?trustor_user_id={alice}", "alice"),
    ]

    with Mock(tmp_path) as address:
        ids = {name: name for name in keystone.ids}
        mock = Side(address, ids, {name: name for name in CALLERS})
        answers = [(it, mock.ask(*it), keystone.ask(*it)) for it in requests]
    assert [answer for answer in answers if answer[1] != answer[2]] == []
