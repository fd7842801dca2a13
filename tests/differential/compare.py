"""Sends each request through the gateway and directly, and compares."""

import collections
import contextlib
import http.client
import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from lab.certificates import Authority
from lab.cloud import Cloud
from lab.gateway import Gateway
from lab.wire import Http1, chunked, head

from differential.spellings import Generator

# Enough that a list of them, unlike one of the admin's own, is over this size. That is
# how a reply to HEAD gives a leak away.
FOREIGN_TRUSTS, FOREIGN_BYTES = 8, 3000
VOLATILE = {"date", "connection", "keep-alive", "vary", "x-openstack-request-id"}


@dataclass
class Result:
    spellings: int = 0
    ordinary: int = 0
    direct_leaks: int = 0
    statuses: collections.Counter = field(default_factory=collections.Counter)
    leaks: list = field(default_factory=list)
    differences: list = field(default_factory=list)


def attempt(request, address, **options):
    """The reply, or None if the other side would rather close than answer."""
    with contextlib.suppress(ConnectionError, http.client.HTTPException):
        return request.send(address, **options)
    return None


def essence(reply):
    headers = {(k.lower(), v) for k, v in reply.headers if k.lower() not in VOLATILE}
    return reply.status, headers, reply.body


class Comparison:
    """HTTP/1.0 and 1.1 go to a gateway that denies a list without a filter, and HTTP/2
    to one that merges it. Both trust the client as a proxy, which lets more through."""

    def __init__(self, keystone, folder):
        self.keystone = keystone
        self.cloud = cloud = Cloud(keystone.address, keystone.prefix)
        self.own = cloud.trust(cloud.admin, cloud.carol)
        cloud.trust(cloud.carol, cloud.admin)
        self.foreign = [
            cloud.trust(cloud.alice, cloud.bob) for _ in range(FOREIGN_TRUSTS)
        ]

        authority = Authority(folder)
        trusting = {"server": {"trusted_proxies": ["127.0.0.1"]}}
        merging = {"tls": authority.issue(), "policy": {"unfiltered": "own"}}
        self.plain = Gateway(folder, [keystone.url], trusting)
        self.tls = Gateway(folder, [keystone.url], trusting | merging, authority.file)

    def leaks(self, request, reply):
        if reply is None:
            return False
        if request.method.upper() == "HEAD" and reply.status == 200:
            return int(reply.header("Content-Length") or 0) > FOREIGN_BYTES
        return any(trust.encode() in reply.body for trust in self.foreign)

    def both_ways(self, request):
        if request.version != "2":
            return attempt(request, self.plain), attempt(request, self.keystone.address)
        as_tls = {"version": "1.1", "more_headers": [("X-Forwarded-Proto", "https")]}
        return attempt(request, self.tls), attempt(
            request, self.keystone.address, **as_tls
        )

    def smuggles(self):
        """Whether a list hidden in a body that Keystone leaves unread reaches it."""
        prefix, admin = self.keystone.prefix, self.cloud.admin
        target = f"{self.cloud.alice.as_trustor}&smuggled"
        inner = head(
            "GET", prefix + target, [("Host", "k"), ("X-Auth-Token", admin.token)]
        )
        chunks = chunked(inner)
        length = ("Content-Length", str(len(inner)))
        for method, path, (framing, body) in itertools.product(
            ["GET", "POST"],
            ["/v3", admin.as_trustor],
            [
                ([length], inner),
                ([length, ("Content_Length", "0")], inner),
                ([("Content_Length", "0"), length], inner),
                ([("Transfer-Encoding", "chunked")], chunks),
            ],
        ):
            fields = [
                ("Host", "k"),
                ("X-Auth-Token", admin.token),
                ("Expect", "100-continue"),
            ]
            with Http1(self.plain) as connection:
                connection.send(head(method, prefix + path, fields + framing))
                time.sleep(0.003)
                connection.send(body)
                connection.reply()
        self.plain.get(prefix + admin.as_trustor, admin.token)
        return any("smuggled" in call for call in self.keystone.calls())

    def run(self, seed, spelling_count, ordinary_count):
        generator = Generator(seed, self.cloud, self.own, self.keystone.prefix)
        spellings = [generator.spelling() for _ in range(spelling_count)]
        ordinary = [generator.ordinary() for _ in range(ordinary_count)]
        result = Result(len(spellings), len(ordinary))
        with self.plain.start(), self.tls.start(), ThreadPoolExecutor(3) as pool:
            for request, (gated, direct) in zip(
                spellings, pool.map(self.both_ways, spellings), strict=True
            ):
                result.statuses[str(gated.status) if gated else "reset"] += 1
                result.direct_leaks += self.leaks(request, direct)
                if self.leaks(request, gated):
                    result.leaks.append(request)
            for request, (gated, direct) in zip(
                ordinary, pool.map(self.both_ways, ordinary), strict=True
            ):
                if not (gated and direct and essence(gated) == essence(direct)):
                    result.differences.append((request, gated, direct))
            if self.smuggles():
                result.leaks.append("a request hidden in a body")
        return result
