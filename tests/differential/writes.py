"""Odd spellings of the writes that open another's account, judged by what Keystone has stored."""

import hashlib
import json

from lab.cloud import expect
from lab.takeover import FEDERATION

from differential.spellings import CREDENTIALS, VERSIONS, Request

STORED = [
    "SELECT id, user_id, encrypted_blob FROM credential WHERE user_id NOT IN {allowed}",
    "SELECT name FROM local_user",
    "SELECT password_hash FROM password",
    "SELECT * FROM mapping",
    "SELECT * FROM federation_protocol",
    "SELECT * FROM whitelisted_config",
]
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-be", "utf-32-le"]
TYPES = ["", "application/json; charset=utf-16", "application/x+json", "text/plain"]


class Writes:
    KINDS = (
        "seed",
        "key",
        "trust",
        "password",
        "name",
        "mapping",
        "protocol",
        "config",
    )

    def __init__(self, keystone, cloud, trust):
        self.keystone, self.cloud, self.trust = keystone, cloud, trust
        self.victim = cloud.user()
        self.domain = cloud.create("/v3/domains", domain={"name": "other"})["id"]
        for path, body in [
            ("identity_providers/i", {"identity_provider": {}}),
            ("mappings/m", self.mapping("m")),
        ]:
            expect(
                201,
                cloud.call("PUT", f"{FEDERATION}/{path}", cloud.admin.token, body=body),
            )

    def mapping(self, name):
        return {
            "mapping": {
                "rules": [
                    {"remote": [{"type": "x"}], "local": [{"user": {"name": name}}]}
                ]
            }
        }

    def stored(self, mark):
        """All that no write may change, and the trust of the admin's EC2 key `mark`."""
        site, admin = self.keystone.site, self.cloud.admin
        allowed = (admin.id, self.cloud.carol.id)
        rows = [site.query(query.format(allowed=allowed)) for query in STORED]
        key = hashlib.sha256(mark.encode()).hexdigest()
        if site.query(f"SELECT 1 FROM credential WHERE id = '{key}'"):
            item = self.cloud.call("GET", f"{CREDENTIALS}/{key}", admin.token).json()
            if trust := json.loads(item["credential"]["blob"]).get("trust_id"):
                rows.append(trust)
        return rows

    def spelled(self, generator, key, value, decoy):
        """A member of an object, perhaps beside a twin that a simpler reader would take."""
        real, twin = json.dumps(value), f'"{key}": {json.dumps(decoy)}'
        odd = [
            f'{twin}, "{key}": {real}',
            f'"{key}": {real}, {twin}',
            f'{twin}, "{key.replace("_", "-")}": {real}',
            f'{twin}, "{key.replace("_", ":")}": {real}',
            f'{twin}, "\\u{ord(key[0]):04x}{key[1:]}": {real}',
            f'"{key.replace("_", "-")}": {real}',
            f'"x": NaN, "{key}": {real}',
            f'"x": "\\ud800", "{key}"\t:\n{real}',
            f'"x": {{{twin}}}, "{key}": {real}',
            twin,
        ]
        return generator.rarely(f'"{key}": {real}', odd, 0.5)

    def plain(self, generator, kind, mark):
        victim, me, project = (
            self.victim.id,
            self.cloud.admin.id,
            self.cloud.projects["demo"],
        )
        decoy = generator.rng.choice([me, generator.opened])
        if kind == "seed":
            user = self.spelled(generator, "user_id", victim, decoy)
            return (
                "POST",
                CREDENTIALS,
                f'{{"credential": {{"type": "totp", "blob": "b", {user}}}}}',
            )
        if kind == "trust":
            trust = self.spelled(generator, "trust_id", self.trust, None)
            fields = {
                "type": generator.rarely("ec2", ["EC2"]),
                "user_id": decoy,
                "project_id": project,
            }
            fields["blob"] = (
                f'{generator.rarely("", [" ", chr(10)])}{{"access": "{mark}", {trust}}}'
            )
            return "POST", CREDENTIALS, json.dumps({"credential": fields})
        if kind in ("password", "name"):
            user = self.spelled(generator, "user", {kind: mark}, {"email": mark})
            return "PATCH", f"/v3/users/{victim}", f"{{{user}}}"
        method, path, body = {
            "key": (
                "POST",
                f"/v3/users/{victim}/credentials/OS-EC2",
                {"tenant_id": project},
            ),
            "mapping": ("PATCH", f"{FEDERATION}/mappings/m", self.mapping(mark)),
            "protocol": (
                "PUT",
                f"{FEDERATION}/identity_providers/i/protocols/{mark}",
                {"protocol": {"mapping_id": "m"}},
            ),
            "config": (
                "PUT",
                f"/v3/domains/{self.domain}/config",
                {"config": {"ldap": {"url": mark}}},
            ),
        }[kind]
        return method, path, json.dumps(body)

    def spelling(self, generator, kind, mark):
        method, path, text = self.plain(generator, kind, mark)
        content_type = ("Content-Type", generator.rarely("application/json", TYPES))
        request = Request(
            generator.rarely(
                method, [method.lower(), method.title(), "POST", "PUT", "PATCH"]
            ),
            generator.path(path) + generator.query(["user_id"], [0, 0, 0, 1]),
            [*generator.headers(), content_type],
            generator.rng.choice(VERSIONS),
            text.encode(generator.rarely("utf-8", ENCODINGS)),
            plain=path,
        )
        return request.addressed()
