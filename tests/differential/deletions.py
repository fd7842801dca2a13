"""Odd spellings of the deletions, which the gateway must record and must not change."""

import hashlib

from lab.cloud import LIST

from differential.spellings import CREDENTIALS, VERSIONS, Request


class Deletions:
    KINDS = ("seed", "key", "trust")

    def __init__(self, keystone, cloud):
        self.site, self.cloud, self.victim = keystone.site, cloud, cloud.user()

    def spelling(self, generator, kind):
        """Makes an item, and gives its name and a request that deletes it."""
        cloud, victim = self.cloud, self.victim
        if kind == "trust":
            path, name = LIST, cloud.trust(victim, cloud.bob)
        elif kind == "key":
            path = f"/v3/users/{victim.id}/credentials/OS-EC2"
            name = cloud.ec2_key(victim)["access"]
        else:
            path, name = CREDENTIALS, cloud.totp_seed(victim)["id"]
        # The gateway acts on `Connection` itself, and `Callers` tests what that does to a token.
        headers = [field for field in generator.headers() if field[0] != "Connection"]
        request = Request(
            generator.rarely("DELETE", ["delete", "Delete"]),
            generator.path(f"{path}/{name}")
            + generator.query(["user_id"], [0, 0, 0, 1]),
            headers,
            generator.rng.choice(VERSIONS),
            plain=path,
        )
        return name, request.addressed()

    def is_gone(self, kind, name):
        if kind == "trust":
            query = f"SELECT 1 FROM trust WHERE id = '{name}' AND deleted_at IS NULL"
        else:
            key = hashlib.sha256(name.encode()).hexdigest() if kind == "key" else name
            query = f"SELECT 1 FROM credential WHERE id = '{key}'"
        return not self.site.query(query)

    def is_recorded(self, gateway, reply):
        """Whether the deletion is a change to the victim's items, or to anybody's."""
        event = gateway.logged(request_id=reply.header("x-openstack-request-id"))
        is_the_victims = event.get("owner", self.victim.id) == self.victim.id
        return event.get("outcome") == "changed" and is_the_victims
