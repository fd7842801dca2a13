"""Makes users, trusts and tokens through Keystone's API."""

import base64
import hashlib
import uuid
from dataclasses import dataclass
from typing import Any

from lab.keystone import ADMIN_PASSWORD
from lab.wire import Address, Reply

LIST = "/v3/OS-TRUST/trusts"
TOKENS = "/v3/auth/tokens"
DOMAIN = {"name": "Default"}
Json = dict[str, Any]


@dataclass
class User:
    name: str
    password: str
    project: str
    id: str = ""
    token: str = ""
    """Scoped to `project`."""

    @property
    def as_trustor(self) -> str:
        return f"{LIST}?trustor_user_id={self.id}"

    @property
    def as_trustee(self) -> str:
        return f"{LIST}?trustee_user_id={self.id}"

    def login_body(self, scope: Json | str | None = None) -> Json:
        user = {"name": self.name, "domain": DOMAIN, "password": self.password}
        identity = {"methods": ["password"], "password": {"user": user}}
        project = {"project": {"name": self.project, "domain": DOMAIN}}
        return {"auth": {"identity": identity, "scope": scope or project}}

    def auth_config(self) -> dict[str, str]:
        """`[keystone.auth]` for this user."""
        names = {"username": self.name, "project_name": self.project}
        return {**names, "password": self.password}


def expect(status: int, reply: Reply) -> Reply:
    if reply.status != status:
        raise RuntimeError(f"expected {status}, got {reply.status}: {reply.body!r}")
    return reply


class Cloud:
    """An admin, the members alice, bob and carol, and an account for the gateway."""

    def __init__(self, address: Address, prefix: str = "") -> None:
        self.address, self.prefix = address, prefix
        self.admin = self._signed_in(User("admin", ADMIN_PASSWORD, "admin"))
        self.projects = {
            name: self.create("/v3/projects", project={"name": name})["id"]
            for name in ("demo", "service")
        }
        roles = self.call("GET", "/v3/roles", self.admin.token).json()["roles"]
        self.roles = {role["name"]: role["id"] for role in roles}
        if "service" not in self.roles:
            role = self.create("/v3/roles", role={"name": "service"})
            self.roles["service"] = role["id"]
        self.alice, self.bob, self.carol = map(self.user, ("alice", "bob", "carol"))
        self.service = self.user("trustgate", role="service", project="service")

    def call(self, method: str, path: str, token: str | None, **options: Any) -> Reply:
        return self.address.request(method, self.prefix + path, token, **options)

    def create(self, path: str, token: str = "", **body: Json) -> Json:
        reply = self.call("POST", path, token or self.admin.token, body=body)
        (created,) = expect(201, reply).json().values()
        return dict(created)

    def user(self, name: str = "", role: str = "member", project: str = "demo") -> User:
        user = User(name or uuid.uuid4().hex, uuid.uuid4().hex, project)
        fields = {"name": user.name, "password": user.password}
        user_id = self.create("/v3/users", user=fields)["id"]
        grant = f"/v3/projects/{self.projects[project]}/users/{user_id}/roles"
        expect(204, self.call("PUT", f"{grant}/{self.roles[role]}", self.admin.token))
        return self._signed_in(user)

    def _signed_in(self, user: User) -> User:
        reply = expect(201, self.call("POST", TOKENS, None, body=user.login_body()))
        user.id = reply.json()["token"]["user"]["id"]
        user.token = reply.all("X-Subject-Token")[0]
        return user

    def issue(self, body: Json) -> str:
        reply = expect(201, self.call("POST", TOKENS, None, body=body))
        return reply.all("X-Subject-Token")[0]

    def token(self, user: User, scope: Json | str | None = None) -> str:
        return self.issue(user.login_body(scope))

    def revoke(self, token: str) -> None:
        subject = {"X-Subject-Token": token}
        expect(204, self.call("DELETE", TOKENS, self.admin.token, headers=subject))

    def trust(self, trustor: User, trustee: User, impersonation: bool = False) -> str:
        parties = {"trustor_user_id": trustor.id, "trustee_user_id": trustee.id}
        trust = {**parties, "impersonation": impersonation}
        if trustor.project in self.projects:
            trust["project_id"] = self.projects[trustor.project]
            trust["roles"] = [{"name": "member"}]
        return str(self.create(LIST, trustor.token, trust=trust)["id"])

    def trust_token(self, trustee: User, trust_id: str) -> str:
        return self.token(trustee, {"OS-TRUST:trust": {"id": trust_id}})

    def identity_endpoint(self, url: str, interface: str) -> str:
        """Adds one to the catalog, and gives its path."""
        known = self.call("GET", "/v3/services?type=identity", self.admin.token)
        services = known.json()["services"] or [
            self.create("/v3/services", service={"type": "identity"})
        ]
        fields = {"service_id": services[0]["id"], "region_id": "RegionOne"}
        endpoint = self.create(
            "/v3/endpoints", endpoint=fields | {"interface": interface, "url": url}
        )
        return f"/v3/endpoints/{endpoint['id']}"

    def ec2_key(self, user: User) -> Json:
        """With `access` and `secret`, and the `id` that it has as a credential."""
        path = f"/v3/users/{user.id}/credentials/OS-EC2"
        body = {"tenant_id": self.projects["demo"]}
        key = expect(201, self.call("POST", path, user.token, body=body)).json()
        access = key["credential"]["access"].encode()
        return {**key["credential"], "id": hashlib.sha256(access).hexdigest()}

    def totp_seed(self, user: User) -> Json:
        seed = base64.b32encode(uuid.uuid4().bytes).decode().rstrip("=")
        fields = {"type": "totp", "user_id": user.id, "blob": seed}
        return self.create("/v3/credentials", user.token, credential=fields)

    def application_credential(self, user: User, **fields: Any) -> Json:
        path = f"/v3/users/{user.id}/application_credentials"
        fields["name"] = uuid.uuid4().hex
        made = self.create(path, user.token, application_credential=fields)
        return {"id": made["id"], "secret": made["secret"]}

    def application_token(self, user: User, **fields: Any) -> str:
        method = "application_credential"
        credential = self.application_credential(user, **fields)
        identity = {"methods": [method], method: credential}
        return self.issue({"auth": {"identity": identity}})
