"""Stages a breach: what an intruder does with an admin's leaked password."""

import base64
import itertools
import os
import uuid
from collections.abc import Sequence
from typing import Any

from lab.cloud import LIST, TOKENS, Cloud, Json, User
from lab.gateway import FURTHER_RULES, RECORDING, Settings
from lab.takeover import ec2_login, totp_login
from lab.wire import Address, Reply

OFFICE, INTRUDER, SECOND_INTRUDER = "192.0.2.40", "203.0.113.7", "198.51.100.23"


class Incident:
    def __init__(self, cloud: Cloud) -> None:
        self.cloud = cloud
        self.ops = cloud.user("ops", role="admin")
        self.dave, self.erin = cloud.user("dave"), cloud.user("erin")
        self.stolen_key = cloud.ec2_key(self.dave)
        self.backup = User("backup", uuid.uuid4().hex, "demo")
        self.colleague = User("frank", uuid.uuid4().hex, "demo")
        self.planted_seed = os.urandom(20)
        self.made: dict[str, str] = {}
        """The id of each thing that the intruder makes, by its type."""

    def gateway_settings(self, audit_file: str) -> Settings:
        """Every rule records, and none stops the intruder."""
        return {
            # Each client's address is in `X-Forwarded-For`.
            "server": {"trusted_proxies": ["127.0.0.1"]},
            "auth": self.cloud.service.auth_config(),
            "audit_log": {"file": audit_file},
            **{rule: {"mode": "audit"} for rule in ("policy", *FURTHER_RULES)},
            **RECORDING,
        }

    def stage(self, gateways: Sequence[Address]) -> None:
        """Sends the requests to the gateways in turn, as a load balancer would."""
        self.gateways = itertools.cycle(gateways)
        self._work_in_the_office()
        self.ops.token = self._log_in(INTRUDER, self.ops.login_body())
        self._read_secrets()
        self._make_ways_back()
        self._as_ops("DELETE", f"/v3/users/{self.erin.id}")
        self._come_back()

    def ways_back(self) -> list[Json]:
        """The logins that the intruder has prepared."""
        trust = {"OS-TRUST:trust": {"id": self.made["trust"]}}
        method = "application_credential"
        secret = {key: self.application[key] for key in ("id", "secret")}
        return [
            self.backup.login_body(),
            self.backup.login_body(trust),
            {"auth": {"identity": {"methods": [method], method: secret}}},
            totp_login(self.cloud.bob, self.planted_seed),
        ]

    def _work_in_the_office(self) -> None:
        """The real owner creates a user too."""
        token = self._log_in(OFFICE, self.ops.login_body())
        user = {"name": self.colleague.name, "password": self.colleague.password}
        reply = self._send(OFFICE, "POST", "/v3/users", token, {"user": user})
        project, member = self.cloud.projects["demo"], self.cloud.roles["member"]
        roles = f"/v3/projects/{project}/users/{reply.json()['user']['id']}/roles"
        self._send(OFFICE, "PUT", f"{roles}/{member}", token, None)

    def _read_secrets(self) -> None:
        self._as_ops("GET", f"/v3/credentials?user_id={self.dave.id}")

    def _make_ways_back(self) -> None:
        project, admin = self.cloud.projects["demo"], self.cloud.roles["admin"]
        user = {"name": self.backup.name, "password": self.backup.password}
        self.backup.id = self._create("/v3/users", "user", user)["id"]
        grant = f"/v3/projects/{project}/users/{self.backup.id}/roles/{admin}"
        self._as_ops("PUT", grant)

        own = f"/v3/users/{self.ops.id}"
        self.application = self._create(
            f"{own}/application_credentials", "application_credential", {"name": "ci"}
        )
        self._as_ops("POST", f"{own}/credentials/OS-EC2", {"tenant_id": project})

        trust = {
            "trustor_user_id": self.ops.id,
            "trustee_user_id": self.backup.id,
            "impersonation": True,
            "project_id": project,
            "roles": [{"name": "admin"}],
        }
        self._create(LIST, "trust", trust)
        seed = {
            "type": "totp",
            "user_id": self.cloud.bob.id,
            "blob": base64.b32encode(self.planted_seed).decode(),
        }
        self._create("/v3/credentials", "credential", seed)

    def _come_back(self) -> None:
        for body in self.ways_back():
            self._log_in(SECOND_INTRUDER, body)
        # Keystone takes an EC2 login only from a service, such as Swift.
        signed = ec2_login(self.stolen_key)
        service = self.cloud.service.token
        self._send(SECOND_INTRUDER, "POST", "/v3/ec2tokens", service, signed)

    def _create(self, path: str, kind: str, fields: Json) -> Json:
        created: Json = self._as_ops("POST", path, {kind: fields}).json()[kind]
        self.made[kind] = created["id"]
        return created

    def _log_in(self, client: str, body: Json) -> str:
        return self._send(client, "POST", TOKENS, None, body).all("X-Subject-Token")[0]

    def _as_ops(self, method: str, path: str, body: Any = None) -> Reply:
        return self._send(INTRUDER, method, path, self.ops.token, body)

    def _send(
        self, client: str, method: str, path: str, token: str | None, body: Any
    ) -> Reply:
        headers = {"X-Forwarded-For": client}
        gateway = next(self.gateways)
        reply = gateway.request(method, path, token, body=body, headers=headers)
        if reply.status >= 300:
            raise RuntimeError(f"{method} {path} got {reply.status}: {reply.body!r}")
        return reply
