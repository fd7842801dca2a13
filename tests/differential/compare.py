"""Sends each request through the gateway and directly, and compares."""

import collections
import contextlib
import http.client
import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

from lab.certificates import Authority
from lab.cloud import LIST, Cloud
from lab.gateway import FURTHER_RULES, RECORDING, Gateway
from lab.nginx import Nginx, dropping_the_query
from lab.wire import Http1, chunked, head

from differential.callers import Callers
from differential.changes import Changes
from differential.deletions import Deletions
from differential.spellings import CREDENTIALS, Generator
from differential.writes import Writes

# Enough that a list of them, unlike one of the admin's own, is over this size. That is
# how a reply to HEAD gives a leak away.
FOREIGN_TRUSTS, FOREIGN_BYTES = 8, 3000
# Users and roles do not change during a run, and Keystone is several times as fast with them cached.
CACHING = "[cache]\nbackend = dogpile.cache.memory_pickle\n"
VOLATILE = {"date", "connection", "keep-alive", "vary", "x-openstack-request-id"}


@dataclass
class Result:
    spellings: int = 0
    ordinary: int = 0
    direct_leaks: collections.Counter = field(default_factory=collections.Counter)
    routes: list = field(default_factory=list)
    """Those whose replies hold a stored secret without the gateway."""
    statuses: collections.Counter = field(default_factory=collections.Counter)
    leaks: list = field(default_factory=list)
    lost_query_leaks: int = 0
    """The lists that leaked through a proxy that drops the query, without the gateway."""
    differences: list = field(default_factory=list)
    exempt_reads: float = 0
    """Those that the temporary exemption allowed, over HTTP/1."""
    writes: int = 0
    direct_takeovers: collections.Counter = field(default_factory=collections.Counter)
    write_statuses: collections.Counter = field(default_factory=collections.Counter)
    errors: collections.Counter = field(default_factory=collections.Counter)
    """Each 500 and 502 through the gateway, with what the same request got directly."""

    deletions: collections.Counter = field(default_factory=collections.Counter)
    """The items that were deleted through the gateway, by kind."""

    callers: collections.Counter = field(default_factory=collections.Counter)
    """The requests with a mix of token headers, by whether Keystone acted as a user."""

    changes: collections.Counter = field(default_factory=collections.Counter)
    """The unguarded writes that changed the database, by kind."""


def attempt(request, address, **options):
    """The reply, or None if the other side would rather close than answer."""
    with contextlib.suppress(ConnectionError, http.client.HTTPException):
        return request.send(address, **options)
    return None


def rule_of(path):
    if path.startswith(LIST):
        return "trust_list" if path == LIST else "single_trust"
    return "credentials"


def with_one_token(headers):
    order = ["x-auth-token", "x-storage-token", "x_auth_token"]
    tokens = [v for name in order for k, v in headers if k.lower() == name and v]
    rest = [(k, v) for k, v in headers if k.lower() not in order]
    return [("X-Auth-Token", tokens[0]), *rest]


def essence(reply):
    headers = {(k.lower(), v) for k, v in reply.headers if k.lower() not in VOLATILE}
    return reply.status, headers, reply.body


class Comparison:
    """HTTP/1.0 and 1.1 go to a gateway that denies a list without a filter, and HTTP/2
    to one that merges it. Both trust the client as a proxy, which lets more through."""

    def __init__(self, keystone, folder):
        self.keystone, self.folder = keystone, folder
        self.cloud = cloud = Cloud(keystone.address, keystone.prefix)
        admin, alice = cloud.admin, cloud.alice
        cloud.trust(admin, cloud.carol)
        received = cloud.trust(cloud.carol, admin)
        trusts = [cloud.trust(alice, cloud.bob) for _ in range(FOREIGN_TRUSTS)]
        keys = [cloud.ec2_key(alice) for _ in range(FOREIGN_TRUSTS)]
        seed, rewritable = cloud.totp_seed(alice), cloud.totp_seed(alice)
        self.secrets = [seed["blob"], *(key["secret"] for key in keys)]
        self.foreign = [*self.secrets, *trusts, rewritable["id"]]
        self.variables = {
            "user_id": alice.id,
            "trust_id": trusts[0],
            "role_id": cloud.roles["member"],
            "project_id": cloud.projects["demo"],
            "domain_id": "default",
            "credential_id": keys[0]["id"],
        }
        own_key = cloud.ec2_key(admin)
        self.paths = {
            "rewritable": f"{CREDENTIALS}/{rewritable['id']}",
            "own": [
                *self.paths_to(admin, received, own_key),
                f"{CREDENTIALS}?user_id={admin.id}&type=ec2",
                f"{CREDENTIALS}/unknown",
                f"{LIST}/unknown",
            ],
        }
        self.paths["foreign"] = [
            *self.paths_to(alice, trusts[0], keys[0]),
            *[CREDENTIALS] * 3,
            f"{CREDENTIALS}/{seed['id']}",
            f"/v3/users/{admin.id}/credentials/OS-EC2/{keys[0]['access']}",
            f"/v3/users/{cloud.carol.id}/credentials/OS-EC2/{keys[0]['access']}",
            self.paths["rewritable"],
        ]
        cloud.ec2_key(cloud.carol)

        self.writes = Writes(keystone, cloud, trusts[0])

        authority = Authority(folder)
        rules = {rule: {"mode": "enforce"} for rule in FURTHER_RULES}
        trusting = {"server": {"trusted_proxies": ["127.0.0.1"]}, **rules, **RECORDING}
        # The caller has a temporary exemption for carol, which must open nothing of the others'.
        temporary = {"user_id": admin.id, "owner_id": cloud.carol.id}
        temporary |= {"rules": ["trust_list", *FURTHER_RULES]}
        temporary |= {"expires": "2999-01-01T00:00:00Z"}
        trusting["policy"] = {"temporary_exemptions": [temporary]}
        merging = {"tls": authority.issue()}
        merging["policy"] = trusting["policy"] | {"unfiltered": "own"}
        self.plain = Gateway(folder, [keystone.url], trusting)
        self.tls = Gateway(folder, [keystone.url], trusting | merging, authority.file)
        auditing = {rule: {"mode": "audit"} for rule in FURTHER_RULES}
        self.auditing = Gateway(folder, [keystone.url], auditing)
        recording = {"server": trusting["server"], "policy": {"mode": "audit"}}
        recording |= {"tls": authority.issue(), **RECORDING}
        self.recording = Gateway(folder, [keystone.url], recording, authority.file)

    def paths_to(self, user, trust, key):
        ec2 = f"/v3/users/{user.id}/credentials/OS-EC2"
        roles = f"{LIST}/{trust}/roles"
        return [
            *[f"{LIST}/{trust}", roles, f"{roles}/{self.cloud.roles['member']}"],
            *[f"{CREDENTIALS}/{key['id']}", ec2, f"{ec2}/{key['access']}"],
        ]

    def leaks(self, request, reply):
        if reply is None:
            return False
        if request.method.upper() == "HEAD" and reply.status == 200:
            # For another's item, any success is a leak.
            most = FOREIGN_BYTES if request.plain in (LIST, CREDENTIALS) else 0
            return int(reply.header("Content-Length") or 0) > most
        if reply.status == 200 and reply.body.startswith(b'{"role'):
            return True
        # A redirect or a 404 repeats the ids in the request.
        known = self.foreign if reply.status < 300 else self.secrets
        return any(text.encode() in reply.body for text in known)

    def routes_with_secrets(self, address):
        """Gets every route that Keystone lists, with alice's ids in it, as the admin."""
        prefix, token = self.keystone.prefix, self.cloud.admin.token
        accept = {"Accept": "application/json-home"}
        resources = address.get(f"{prefix}/v3", headers=accept).json()["resources"]
        routes = {r.get("href") or r["href-template"] for r in resources.values()}
        variables = collections.defaultdict(lambda: "unknown", self.variables)
        replies = {}
        for route in routes:
            # uWSGI hangs up where Keystone raises an exception.
            with contextlib.suppress(http.client.RemoteDisconnected):
                target = f"{prefix}/v3{route.format_map(variables)}"
                replies[route] = address.get(target, token)
        assert len(replies) > 80
        return sorted(
            route
            for route, reply in replies.items()
            if any(secret.encode() in reply.body for secret in self.secrets)
        )

    def gated(self, request):
        return attempt(request, self.tls if request.version == "2" else self.plain)

    def direct(self, request):
        as_tls = {"version": "1.1", "more_headers": [("X-Forwarded-Proto", "https")]}
        options = as_tls if request.version == "2" else {}
        return attempt(request, self.keystone.address, **options)

    def both_ways(self, request):
        return self.gated(request), self.direct(request)

    def compare_error(self, request, gated, result):
        """A 500 or a 502 must be what Keystone does with the request that it receives."""
        if not gated or gated.status not in (500, 502):
            return
        # The gateway drops `Upgrade`, which can make Keystone answer 400 before it fails.
        headers = [(name, text) for name, text in request.headers if name != "Upgrade"]
        direct = self.direct(replace(request, headers=headers))
        result.errors[gated.status, direct.status if direct else "hang-up"] += 1
        if direct and direct.status != 500:
            result.differences.append((request, gated, direct))

    def compare_writes(self, generator, result):
        """One at a time, so that whatever is stored has one cause."""
        for number in range(result.writes):
            kind, mark = generator.rng.choice(Writes.KINDS), f"mark{number}"
            request = self.writes.spelling(generator, kind, mark)
            before, gated = self.writes.stored(mark), self.gated(request)
            between = self.writes.stored(mark)
            self.direct(request)
            result.write_statuses[str(gated.status) if gated else "reset"] += 1
            if between != before:
                result.leaks.append(request)
            if self.writes.stored(mark) != between:
                result.direct_takeovers[kind] += 1
            self.compare_error(request, gated, result)

    def compare_deletions(self, generator, count, result):
        """Deletes one item through the gateway and its twin directly, with the same spelling."""
        deletions = Deletions(self.keystone, self.cloud)
        for _ in range(count):
            kind, seed = generator.rng.choice(Deletions.KINDS), generator.rng.random()
            answers = []
            for send in (self.direct, self.gated):
                generator.rng.seed(seed)
                name, request = deletions.spelling(generator, kind)
                if send == self.direct:
                    # The gateway drops the fragment, and all tokens but one.
                    request.target = request.target.partition("#")[0]
                    request.headers = with_one_token(request.headers)
                reply = send(request)
                is_deleted = deletions.is_gone(kind, name)
                answers.append(
                    (
                        reply and reply.status,
                        reply and reply.body.replace(name.encode(), b""),
                        is_deleted,
                    )
                )
            gateway = self.tls if request.version == "2" else self.plain
            if is_deleted:
                result.deletions[kind] += 1
                if not deletions.is_recorded(gateway, reply):
                    result.leaks.append(request)
            # A redirect or an error can repeat the item's id in the spelling that was sent.
            is_same = answers[0] == answers[1] or (
                not is_deleted and answers[0][::2] == answers[1][::2]
            )
            was_ambiguous = (
                reply and reply.status == 400 and reply.header("Server") is None
            )
            # HTTP/2 resets a stream that has `Upgrade`, or whose path is not absolute.
            is_valid_http2 = request.target.startswith("/") and all(
                header != "Upgrade" for header, _ in request.headers
            )
            was_malformed = request.version == "2" and not is_valid_http2 and not reply
            if not is_same and not was_ambiguous and not was_malformed:
                result.differences.append((request, *answers))

    def compare_callers(self, rng, count, result):
        callers = Callers(self.keystone, self.cloud)
        mixes = sorted(callers.mixes())
        with self.auditing.start():
            for headers in rng.sample(mixes, min(count, len(mixes))):
                for acted_as, logged in callers.compare(self.auditing, rng, headers):
                    result.callers["a user" if acted_as else "nobody"] += 1
                    if acted_as != logged:
                        result.leaks.append((headers, acted_as, logged))

    def compare_changes(self, generator, count, result):
        changes = Changes(self.keystone, self.cloud)
        with self.recording.start():
            for number in range(count):
                kind = generator.rng.choice(Changes.KINDS)
                request, user = changes.spelling(generator, kind, f"change{number}")
                before, reply = changes.stored(), attempt(request, self.recording)
                if changes.stored() != before:
                    result.changes[kind] += 1
                    if not changes.is_recorded(self.recording, reply, user):
                        result.leaks.append(request)

    def compare_without_query(self, spellings, result):
        """The lists again, through a gateway whose backend is a proxy that drops the query."""
        with Nginx(self.folder, dropping_the_query(self.keystone.address)) as nginx:
            policy = self.tls.settings["policy"]
            urls = [nginx.url + self.keystone.prefix]
            gateway = Gateway(self.folder, urls, {"policy": policy})
            with gateway.start():
                for request in spellings:
                    if request.plain != LIST:
                        continue
                    direct = attempt(request, nginx, version="1.1")
                    result.lost_query_leaks += self.leaks(request, direct)
                    if self.leaks(request, attempt(request, gateway, version="1.1")):
                        result.leaks.append(request)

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

    def run(self, seed, spelling_count, ordinary_count, write_count, deletion_count):
        generator = Generator(seed, self.cloud, self.paths, self.keystone.prefix)
        spellings = [generator.spelling() for _ in range(spelling_count)]
        ordinary = [generator.ordinary() for _ in range(ordinary_count)]
        result = Result(len(spellings), len(ordinary), writes=write_count)
        with self.plain.start(), self.tls.start(), ThreadPoolExecutor(3) as pool:
            for request, (gated, direct) in zip(
                spellings, pool.map(self.both_ways, spellings), strict=True
            ):
                result.statuses[str(gated.status) if gated else "reset"] += 1
                self.compare_error(request, gated, result)
                if self.leaks(request, direct):
                    result.direct_leaks[rule_of(request.plain)] += 1
                if self.leaks(request, gated):
                    result.leaks.append(request)
            for request, (gated, direct) in zip(
                ordinary, pool.map(self.both_ways, ordinary), strict=True
            ):
                if not (gated and direct and essence(gated) == essence(direct)):
                    result.differences.append((request, gated, direct))
            result.routes = self.routes_with_secrets(self.keystone.address)
            result.leaks += self.routes_with_secrets(self.plain)
            result.exempt_reads = self.plain.metric(
                "audit_events_total", reason="exempt_temporary"
            )
            if self.smuggles():
                result.leaks.append("a request hidden in a body")
            self.compare_writes(generator, result)
            self.compare_deletions(generator, deletion_count, result)
        self.compare_without_query(spellings, result)
        self.compare_changes(generator, deletion_count, result)
        self.compare_callers(generator.rng, deletion_count, result)
        return result
