"""Seeded generators of requests."""

import random
from dataclasses import dataclass

from lab.cloud import LIST, TOKENS

FILTERS = ["trustor_user_id", "trustee_user_id"]
CREDENTIALS = "/v3/credentials"
VERSIONS = ["1.0", "1.1", "1.1", "2"]
SLASHES = [
    "//",
    "%2F",
    "%2f",
    "/./",
    "/x/../",
    "/%2e/",
    "/x%2F..%2F",
    "\\",
    "/;/",
    "%252F",
]
STARTS = [
    "",
    "//",
    "///",
    "/./",
    "/../",
    "/%2F",
    "//k/",
    "/x/",
    "/x",
    "?",
    "*/",
    "k:80/",
]
ABSOLUTE = [
    "http://k/",
    "HTTP://k//",
    "https://k/",
    "ftp://k/",
    "http://u@k/",
    "http:/",
    "http://",
    "http://",
]
ENDINGS = [
    *["/", "//", "%2F", "/.", "/./", "/x/..", "/%2e%2e/trusts", "%", "%4", "%%", "%zz"],
    *[
        "%00",
        "%0a",
        "%0D%0A",
        "%09",
        "%20",
        "%85",
        "%C2%A0",
        "%23",
        "%3F",
        "\t",
        "\xa0",
    ],
    *[";", ";x=1", ".json", "#", "#x", "#/x", "/%", "/%00", "\\", "/x", "%3Fx=1"],
]
SEPARATORS = [";", "&&", "&amp;", "%26", "#", "#&", "?", "&x=#&", "%00&", "&" * 1200]


@dataclass
class Request:
    method: str
    target: str
    headers: list
    version: str
    body: bytes | None = None
    host: str = "k"
    plain: str = ""
    """The path that it is a spelling of."""

    def addressed(self):
        """Makes its target, its headers and its host agree."""
        if ("SCRIPT_NAME", "/x") in self.headers:
            self.target = "/x" + self.target
        if self.target.startswith("http://"):
            self.host = self.target.split("/")[2]
        return self

    def send(self, address, more_headers=(), version=None):
        headers = [("Host", self.host), *self.headers, *more_headers]
        version = version or self.version
        return address.request(
            self.method, self.target, None, headers, self.body, version
        )


class Generator:
    """Requests with an admin's token. Most spellings are odd in one or two ways only,
    since a request that is odd in every way gets no server's list."""

    def __init__(self, seed, cloud, paths, prefix):
        self.rng = random.Random(seed)
        self.token, self.me = cloud.admin.token, cloud.admin.id
        self.others = [cloud.alice.id, cloud.bob.id]
        self.opened = cloud.carol.id
        """The owner in the caller's temporary exemption."""
        self.paths, self.prefix = paths, prefix

    def rarely(self, usual, odd, chance=0.15):
        return self.rng.choice(odd) if self.rng.random() < chance else usual

    def escaped(self, text):
        if self.rng.random() > 0.2:
            return text
        forms = ["%{:02x}", "%{:02X}"] * 5 + ["%25{:02x}"]
        return "".join(
            self.rarely(c, [form.format(ord(c)) for form in forms], 0.2) for c in text
        )

    def path(self, plain):
        segments = (self.prefix + plain).split("/")[1:]
        words = [self.escaped(self.rarely(s, [s.swapcase()], 0.01)) for s in segments]
        path = self.rarely("/", STARTS + ABSOLUTE) + words[0]
        for word in words[1:]:
            path += self.rarely("/", SLASHES, 0.07) + word
        return path + self.rarely("", ENDINGS, 0.25)

    def pair(self, filters):
        name = self.rng.choice(filters)
        name = self.rarely(
            name, [name.upper(), f"{name}[]", f"+{name}", f"{name}__contains", "x"]
        )
        value = self.rng.choice([self.me, self.opened, *self.others])
        value = self.rarely(
            value, ["", f"{value}%00", f"{value}+", f"{self.me},{value}"]
        )
        return (
            self.escaped(name)
            + self.rarely("=", ["", "==", "%3D"], 0.05)
            + self.escaped(value)
        )

    def query(self, filters, counts):
        pairs = [self.pair(filters) for _ in range(self.rng.choice(counts))]
        if not pairs:
            return self.rarely("", ["?", "?&", "?#", "?=", "??"], 0.3)
        return self.rarely("?", ["?&", "??", "?#", "#?"], 0.05) + self.rarely(
            "&", SEPARATORS, 0.3
        ).join(pairs)

    def headers(self):
        token = self.token
        auth, storage = "X-Auth-Token", "X-Storage-Token"
        odd_tokens = [
            [(storage, token)],
            [("X_Auth_Token", token)],
            [("x-AUTH-token", f"{token}=")],
            [(auth, token), (auth, token)],
            [(auth, ""), (storage, token)],
            [(auth, "bad"), ("X_Auth_Token", token)],
            [(auth, token), (storage, "bad")],
            [(auth, token), ("Connection", auth)],
            [(auth, "bad"), (storage, token), ("Connection", f"close, {auth}")],
        ]
        extras = [
            [("SCRIPT_NAME", "/x")],
            [("X-Forwarded-Prefix", "/x")],
            [("X-HTTP-Method-Override", "GET")],
            [("X-Original-URL", LIST), ("PATH_INFO", LIST), ("QUERY_STRING", "")],
            [("X-User-Id", self.others[0])],
            [("Upgrade", "websocket"), ("Connection", "Upgrade")],
            [("Accept-Encoding", "gzip"), ("Accept", "text/html")],
            [("Range", "bytes=20-"), ("If-None-Match", "*")],
        ]
        return self.rarely([(auth, token)], odd_tokens, 0.2) + self.rarely([], extras)

    def spelling(self):
        """Half are of the list, and half of what the other two rules guard."""
        plain = self.rng.choice([LIST, self.rng.choice(self.paths["foreign"])])
        counts = [0, 1, 1, 1, 2, 2, 3] if plain in (LIST, CREDENTIALS) else [0, 0, 0, 1]
        query = self.query(FILTERS if plain == LIST else ["user_id"], counts)
        methods = ["get", "Get", "HEAD", "HEAD", "head", "POST", "OPTIONS", "GETS"]
        request = Request(
            self.rarely("GET", methods),
            self.path(plain) + query,
            self.headers(),
            self.rng.choice(VERSIONS),
            self.rarely(None, [f"{FILTERS[0]}={self.others[0]}".encode()], 0.05),
            plain=plain,
        )
        if plain == self.paths["rewritable"] and self.rng.random() < 0.7:
            request.method = self.rarely("PATCH", ["patch", "Patch"])
            request.body = b'{"credential": {"blob": "rewritten"}}'
            request.headers = [*request.headers, ("Content-Type", "application/json")]
        # A server may leave the body out of its reply to `head`, and never close.
        if request.method == "head":
            request.headers = [*request.headers, ("Connection", "close")]
        return request.addressed()

    def ordinary(self):
        """A request that the gateway must leave its answer."""
        choice = self.rng.choice
        trustor, trustee = (f"{name}={self.me}" for name in FILTERS)
        own = [trustor, trustee, f"{trustor}&{trustee}", f"{trustee}&name=a+b"]
        method, target, body = choice(
            [
                ("GET", f"{LIST}?{choice(own)}", None),
                ("GET", f"{LIST}/?{choice(own)}", None),
                ("HEAD", f"{LIST}?{choice(own)}", None),
                *[(choice(["GET", "GET", "HEAD"]), choice(self.paths["own"]), None)]
                * 4,
                ("GET", self.escaped("/v3/users/") + choice(self.others), None),
                ("GET", f"/v3/projects?name={self.escaped('demo')}&;x=%zz", None),
                ("GET", choice(["/v3", "/v3/", "/v3//users", "/v3/x/../users"]), None),
                ("POST", choice([LIST, TOKENS]), b"{"),
                ("DELETE", f"{LIST}/unknown", None),
            ]
        )
        if not target.startswith("/"):
            target = "/" + target
        headers = [(choice(["X-Auth-Token", "X-Storage-Token"]), self.token)]
        return Request(method, self.prefix + target, headers, choice(VERSIONS), body)
