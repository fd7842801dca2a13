"""Seeded requests by every kind of caller, and what they really did, apart from the gateway's word."""

import json
import uuid
from collections import defaultdict
from dataclasses import dataclass

from lab.cloud import LIST, User, expect
from lab.gateway import FURTHER_RULES
from lab.takeover import FEDERATION

CREDENTIALS = "/v3/credentials"
# Each query's first column is the user whose account the row is a part of.
ACCOUNTS = [
    "SELECT user_id, id, encrypted_blob FROM credential",
    "SELECT user_id, id FROM application_credential",
    "SELECT trustor_user_id, id FROM trust WHERE deleted_at IS NULL",
    "SELECT id, extra FROM user",
    "SELECT user_id, option_id, option_value FROM user_option",
    "SELECT 'anybody', id, rules FROM mapping",
]


@dataclass
class Caller:
    user: User
    token: str
    actor: User | None = None

    @property
    def person(self):
        return (self.actor or self.user).id


@dataclass
class Request:
    rule: str
    caller: Caller
    method: str
    target: str
    body: dict | None = None

    def send(self, gateway):
        """Each `FRESH` becomes a new word, so that a write can be sent again and change something."""
        body = self.body and json.loads(
            json.dumps(self.body).replace("FRESH", uuid.uuid4().hex)
        )
        target = self.target.replace("FRESH", uuid.uuid4().hex)
        return gateway.request(self.method, target, self.caller.token, body=body)


class World:
    def __init__(self, keystone, cloud):
        self.site, self.cloud = keystone.site, cloud
        member, trustee = cloud.user(), cloud.user()
        admin, self.exempt = cloud.user(role="admin"), cloud.user(role="admin")
        self.users = [member, trustee, admin, self.exempt]
        self.callers = [
            Caller(user, user.token) for user in [*self.users, admin, self.exempt]
        ]
        self.stranger = cloud.user()
        self.trusts = []
        for trustor in (member, admin):
            plain = cloud.trust(trustor, trustee)
            impersonating = cloud.trust(trustor, trustee, impersonation=True)
            self.trusts += [plain, impersonating]
            self.callers += [
                Caller(trustee, cloud.trust_token(trustee, plain)),
                Caller(trustor, cloud.trust_token(trustee, impersonating), trustee),
                Caller(trustor, cloud.application_token(trustor)),
            ]
        self.trusts.append(cloud.trust(self.exempt, member))
        self.keys = {user.id: cloud.ec2_key(user) for user in self.users}
        self.seeds = {user.id: cloud.totp_seed(user) for user in self.users}
        expect(200, cloud.call("GET", CREDENTIALS, admin.token))

    def settings(self, rng):
        """A mix of the four modes."""
        settings = {
            rule: {"mode": rng.choice(["off", "audit", "audit", "enforce"])}
            for rule in FURTHER_RULES
        }
        settings["policy"] = {
            "mode": rng.choice(["audit", "enforce"]),
            "unfiltered": rng.choice(["deny", "own", "forward"]),
        }
        for section in settings.values():
            section["exempt_user_ids"] = rng.choice([[], [self.exempt.id]])
        return settings | {"auth": self.cloud.service.auth_config()}

    def deletion(self, rng):
        """Deletes an item that is made for the purpose, so that the others stay."""
        caller, user = rng.choice(self.callers), rng.choice(self.users)
        kind = rng.choice(["seed", "key", "trust"])
        if kind == "trust":
            rule, path = "single_trust", f"{LIST}/"
            name = self.cloud.trust(user, self.stranger)
        elif kind == "key":
            rule, path = (
                "credentials",
                f"/v3/users/{caller.user.id}/credentials/OS-EC2/",
            )
            name = self.cloud.ec2_key(user)["access"]
        else:
            rule, path = "credentials", f"{CREDENTIALS}/"
            name = self.cloud.totp_seed(user)["id"]
        return Request(
            rule, caller, "DELETE", path + rng.choice([name, name, name.upper()])
        )

    def request(self, rng):
        if rng.random() < 0.15:
            return self.deletion(rng)
        caller = rng.choice(self.callers)
        user = rng.choice([caller.user, *self.users])
        key, seed = self.keys[user.id], self.seeds[user.id]

        def spelled(text):
            return rng.choice([text, text, text.upper()])

        user_id, trust = spelled(user.id), spelled(rng.choice(self.trusts))
        ec2, project = (
            f"/v3/users/{user_id}/credentials/OS-EC2",
            self.cloud.projects["demo"],
        )
        blob = rng.choice(
            ["FRESH", "{SSHA}FRESH", json.dumps({"trust_id": trust, "x": "FRESH"})]
        )
        mapping = {
            "rules": [{"remote": [{"type": "x"}], "local": [{"user": {"name": "n"}}]}]
        }
        rule, method, target, body = rng.choice(
            [
                ("trust_list", "GET", LIST, None),
                ("trust_list", "GET", f"{LIST}?trustor_user_id={user_id}", None),
                ("trust_list", "GET", f"{LIST}/?trustee%5Fuser_id={user_id}", None),
                ("single_trust", "GET", f"{LIST}/{trust}", None),
                ("single_trust", "HEAD", f"{LIST}/{trust}", None),
                ("single_trust", "GET", f"{LIST}/{trust}/roles", None),
                ("credentials", "GET", CREDENTIALS, None),
                ("credentials", "GET", f"{CREDENTIALS}?user_id={user_id}", None),
                ("credentials", "GET", f"{CREDENTIALS}/{spelled(seed['id'])}", None),
                ("credentials", "GET", ec2, None),
                ("credentials", "GET", f"{ec2}/{key['access']}", None),
                (
                    "credentials",
                    "PATCH",
                    f"{CREDENTIALS}/{spelled(seed['id'])}",
                    {"credential": {"blob": blob}},
                ),
                (
                    "takeover",
                    "POST",
                    CREDENTIALS,
                    {"credential": {"type": "cert", "user_id": user_id, "blob": blob}},
                ),
                ("takeover", "POST", ec2, {"tenant_id": project}),
                (
                    "takeover",
                    "POST",
                    f"/v3/users/{user_id}/application_credentials",
                    {"application_credential": {"name": "FRESH"}},
                ),
                (
                    "takeover",
                    "PATCH",
                    f"/v3/users/{user_id}",
                    {"user": {"email": "FRESH"}},
                ),
                (
                    "takeover",
                    "PATCH",
                    f"/v3/users/{user_id}",
                    {"user": {"note": "FRESH"}},
                ),
                (
                    "takeover",
                    "PUT",
                    f"{FEDERATION}/mappings/FRESH",
                    {"mapping": mapping},
                ),
            ]
        )
        return Request(rule, caller, method, target, body)

    def accounts(self):
        """What the database holds of each user."""
        accounts = defaultdict(set)
        for query in ACCOUNTS:
            for user_id, *rest in self.site.query(query):
                accounts[user_id.lower()].add(tuple(rest))
        return accounts


def items_in(reply):
    """The set of owners of each trust and secret in a reply, by the item's id."""
    if reply.status != 200 or not reply.body:
        return {}
    document, items = reply.json(), {}
    for kind in ("trust", "credential"):
        for item in document.get(
            f"{kind}s", [document[kind]] if kind in document else []
        ):
            owners = {
                value.lower()
                for name, value in item.items()
                if name.endswith("user_id")
            }
            items[item.get("id") or item["access"]] = owners
    return items
