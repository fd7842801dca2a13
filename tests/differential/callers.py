"""Mixes of token headers. The log must name the user as whom Keystone acted."""

import itertools

from differential.spellings import CREDENTIALS, VERSIONS, Request

NAMES = ["X-Auth-Token", "X-Storage-Token", "X_Auth_Token", "X_Storage-Token"]


class Callers:
    """Two members. Keystone lists and deletes only the credentials of the one that it acts as."""

    def __init__(self, keystone, cloud):
        self.prefix, self.cloud = keystone.prefix, cloud
        self.one, self.other = cloud.user(), cloud.user()
        cloud.totp_seed(self.other)
        self.seed = cloud.totp_seed(self.one)

    def mixes(self):
        one, other = self.one.token, self.other.token
        values = [(one, other), (other, one), ("", one), ("bad", one)]
        for names in itertools.product(NAMES, repeat=2):
            for tokens, dropped in itertools.product(values, [None, *set(names)]):
                connection = [("Connection", dropped)] * bool(dropped)
                yield [*zip(names, tokens, strict=True), *connection]

    def compare(self, gateway, rng, headers):
        """For a list and a deletion, gives the user in Keystone's reply and the one in the log."""

        def send(method, path):
            version = rng.choice([v for v in VERSIONS if v != "2"])
            reply = Request(method, self.prefix + path, headers, version).send(gateway)
            line = gateway.logged(request_id=reply.header("x-openstack-request-id"))
            return reply, line.get("caller")

        reply, logged = send("GET", CREDENTIALS)
        listed = reply.json()["credentials"] if reply.status == 200 else [{}]
        yield listed[0].get("user_id"), logged

        reply, logged = send("DELETE", f"{CREDENTIALS}/{self.seed['id']}")
        yield {204: self.one.id, 403: self.other.id}.get(reply.status), logged
        if reply.status == 204:
            self.seed = self.cloud.totp_seed(self.one)
