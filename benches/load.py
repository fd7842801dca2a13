"""The kinds of work, and the tools that make them. Every status is checked."""

import json
import re
import subprocess
import tempfile
from dataclasses import dataclass, replace

from lab.cloud import LIST, TOKENS, User
from rig import HERE, ON_LOAD_CORE, PLAIN, USER, Server, Setup

CONNECTIONS = 64
LOGIN_BODY = json.dumps(User("alice", "p" * 32, "demo").login_body())


class NoReply(RuntimeError):
    """A round timed out or got no reply, as happens on a busy machine. It may be repeated."""


@dataclass(frozen=True)
class Work:
    name: str
    target: str
    status: int
    setup: Setup = PLAIN
    tokens: int = 1
    has_many_users: bool = False
    """Whether each token belongs to a user of its own."""
    method: str = "GET"
    reconnects: bool = False
    groups: str = ""
    """The key exchanges that the client offers, if not its default ones."""

    @property
    def body(self) -> str:
        return LOGIN_BODY if self.status == 201 else ""


CLOSES = Setup(upstream_closes=True)
ALLOWED = Work("List, upstream keeps alive", f"{LIST}?trustor_user_id={USER}", 200)
TEN_TRUSTS = Work("List of ten trusts", f"/trusts-10{ALLOWED.target}", 200)
REFUSED = Work("Denial beyond the budget", f"{LIST}?trustor_user_id={USER[::-1]}", 403)
# Their budgets last for five million denials.
AUDITED = replace(
    REFUSED, name="Denial that waits for its event", tokens=5000, has_many_users=True
)
LOGIN = Work("Login, upstream closes", TOKENS, 201, CLOSES, method="POST")
OVER_TLS = replace(CLOSES, has_tls=True)
RECONNECTING = replace(LOGIN, setup=OVER_TLS, reconnects=True)
WORKS = [
    LOGIN,
    replace(LOGIN, name="The same over TLS and HTTP/2", setup=OVER_TLS),
    replace(RECONNECTING, name="The same, each on a new TLS connection"),
    replace(
        RECONNECTING, name="A new TLS connection, all with X25519", groups="X25519"
    ),
    replace(
        LOGIN,
        name="Login to a TLS backend",
        setup=replace(CLOSES, upstream_has_tls=True),
    ),
    replace(LOGIN, name="Login on two threads", setup=replace(CLOSES, threads=2)),
    replace(LOGIN, name="Login, upstream keeps alive", setup=PLAIN),
    replace(ALLOWED, name="List, upstream closes", setup=CLOSES),
    ALLOWED,
    replace(ALLOWED, name="The same with 100,000 tokens", tokens=100_000),
    REFUSED,
]


def output_of(command: list[str], timeout: int) -> str:
    try:
        return subprocess.check_output(command, text=True, timeout=timeout)
    except subprocess.TimeoutExpired:
        raise NoReply(f"the load did not end within {timeout} s") from None


def wrk_command(
    port: int, work: Work, seconds: int, replies: int, connections: int
) -> list[str]:
    prefix = "user" if work.has_many_users else "gAAAAA"
    if work.status == 401:
        prefix = "bad"
    options = ["-t1", f"-c{connections}", f"-d{seconds}s", "--timeout=30s"]
    url = f"http://127.0.0.1:{port}{work.target}"
    arguments = map(
        str, [work.status, prefix, work.tokens, replies, work.method, work.body]
    )
    return ["wrk", *options, f"--script={HERE / 'load.lua'}", url, "--", *arguments]


def wrk(
    port: int,
    work: Work,
    seconds: int,
    replies: int = 0,
    connections: int = CONNECTIONS,
) -> int:
    """Loads the port for `seconds`, or until it has given `replies`. Counts the replies."""
    command = [*ON_LOAD_CORE, *wrk_command(port, work, seconds, replies, connections)]
    report = json.loads(output_of(command, seconds + 60).splitlines()[-1])
    if report["wrong"]:
        raise RuntimeError(f"{work.name}: a reply is broken or is not {work.status}")
    if report["requests"] < max(replies, 1) or report["timeouts"]:
        raise NoReply("wrk got too few replies")
    return int(report["requests"])


def cpu_micros(server: Server, work: Work, seconds: int) -> float:
    """The server's CPU time for each request."""
    before = server.cpu_seconds()
    requests = wrk(server.port, work, seconds)
    return (server.cpu_seconds() - before) / requests * 10**6


def h2load(port: int, work: Work, seconds: int) -> int:
    """Unlike wrk, it resumes no TLS session, as a command-line client cannot."""
    options = [f"-c{CONNECTIONS}", "-HContent-Type: application/json"]
    if work.groups:
        options.append(f"--groups={work.groups}")
    if work.reconnects:
        # Given a duration, it would reconnect for ever.
        options += ["--h1", "-HConnection: close", f"-n{3 * CONNECTIONS * seconds}"]
    else:
        options.append(f"-D{seconds}")
    with tempfile.NamedTemporaryFile("w") as body:
        print(work.body, end="", file=body, flush=True)
        url = f"https://127.0.0.1:{port}{work.target}"
        command = [*ON_LOAD_CORE, "h2load", *options, f"-d{body.name}", url]
        report = output_of(command, 30 * seconds)
    counts = re.search(r"status codes: (\d+) 2xx, 0 3xx, 0 4xx, 0 5xx", report)
    if not counts:
        raise RuntimeError(f"{work.name}: a reply has the wrong status:\n{report}")
    if counts[1] == "0" or " 0 failed, 0 errored" not in report:
        raise NoReply("h2load got too few replies")
    is_http2 = "Application protocol: h2" in report
    if is_http2 == work.reconnects:
        raise RuntimeError(f"{work.name}: the wrong HTTP version was used:\n{report}")
    return int(counts[1])


def apply(port: int, work: Work, seconds: int) -> int:
    return (h2load if work.setup.has_tls else wrk)(port, work, seconds)
