"""Odd spellings of writes that no rule guards. Whatever they change must have its event."""

import json

from differential.spellings import VERSIONS, Request

TABLES = ["user", "project", "assignment", "region"]


class Changes:
    KINDS = ("user", "grant", "project", "region", "user deletion")

    def __init__(self, keystone, cloud):
        self.site, self.cloud = keystone.site, cloud

    def stored(self):
        return [sorted(map(str, self.site.query(f"SELECT * FROM {t}"))) for t in TABLES]

    def spelling(self, generator, kind, mark):
        """Gives the request, and the user whom it concerns if there is one already."""
        cloud, user = self.cloud, None
        if kind in ("grant", "user deletion"):
            user = cloud.create("/v3/users", user={"name": mark})["id"]
        grant = f"/v3/domains/default/users/{user}/roles/{cloud.roles['reader']}"
        method, path, body = {
            "user": ("POST", "/v3/users", {"user": {"name": mark}}),
            "grant": ("PUT", grant, None),
            "project": ("POST", "/v3/projects", {"project": {"name": mark}}),
            "region": ("PUT", f"/v3/regions/{mark}", {"region": {}}),
            "user deletion": ("DELETE", f"/v3/users/{user}", None),
        }[kind]
        request = Request(
            generator.rarely(method, [method.lower(), method.title()]),
            generator.path(path) + generator.query(["user_id"], [0, 0, 0, 1]),
            [*generator.headers(), ("Content-Type", "application/json")],
            generator.rng.choice(VERSIONS),
            body and json.dumps(body).encode(generator.rarely("utf-8", ["utf-16"])),
            plain=path,
        )
        return request.addressed(), user

    def is_recorded(self, gateway, reply, user):
        """Whether it is the admin's change to that user, or to anybody."""
        event = gateway.logged(request_id=reply.header("x-openstack-request-id"))
        is_anybodys = "item_type" not in event and "owner" not in event
        # MariaDB ignores case and trailing spaces in an id, and so do the reports.
        owner = event.get("owner", "").lower().rstrip(" ")
        return (
            (event.get("outcome"), event.get("caller"))
            == ("changed", self.cloud.admin.id)
            and "started_seq" in event
            and (not user or is_anybodys or owner == user)
        )
