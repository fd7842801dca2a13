"""The servers that the benchmarks share: the fixed upstream and the proxies."""

import contextlib
import json
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from lab.certificates import Authority
from lab.gateway import Settings, toml
from lab.process import Process, exit_on_signals, free_port, is_listening

HERE = Path(__file__).resolve().parent
CORES = sorted(os.sched_getaffinity(0))
ON_PROXY_CORE = ["taskset", "-c", str(CORES[0])]
ON_LOAD_CORE = ["taskset", "-c", str(CORES[-1])]
NAME = "keystone.test"
USER = "0123456789abcdef" * 2
NO_SUCH_TOKEN = {"error": {"code": 404, "title": "Not Found", "message": "No token."}}
FOREIGN_TRUST = {"id": USER, "trustor_user_id": USER[::-1], "trustee_user_id": "bob"}
TOKEN_REPLY = {
    "user": {"id": USER, "name": "alice", "domain": {"name": "Default"}},
    "roles": [{"name": "member"}, {"name": "reader"}],
    "methods": ["password"],
    "project": {"id": USER, "name": "demo"},
    "audit_ids": ["A" * 22],
    "expires_at": "2999-01-01T00:00:00.000000Z",
}


@dataclass(frozen=True)
class Setup:
    has_tls: bool = False
    upstream_has_tls: bool = False
    upstream_closes: bool = False
    threads: int = 1


PLAIN = Setup()


@dataclass
class Place:
    """Where a server is to run, and what it needs to know."""

    folder: Path
    port: int
    setup: Setup
    upstream: int
    ca_file: Path
    pem_file: Path
    """A certificate for `NAME`, and its key."""

    def filled(self, template: str, **values: object) -> str:
        lines = (HERE / "rivals" / template).read_text().splitlines()
        text = "\n".join(line for line in lines if not line.startswith("#")) + "\n"
        common = {"PORT": self.port, "UPSTREAM": self.upstream, "NAME": NAME}
        common |= {"CERTIFICATE": self.pem_file, "CA": self.ca_file}
        for key, value in (common | values).items():
            text = text.replace(f"@{key}@", str(value))
        return text

    def nginx(self, body: str, threads: int, modules: str = "") -> list[str]:
        text = self.filled("nginx.conf", BODY=body, MODULES=modules, THREADS=threads)
        (self.folder / "nginx.conf").write_text(text)
        return ["nginx", "-p", str(self.folder), "-c", "nginx.conf", "-e", "stderr"]


def plain_nginx(
    at: Place, shared: str = "", rule: str = "", modules: str = ""
) -> list[str]:
    listen = "ssl http2" if at.setup.has_tls else ""
    scheme = "https" if at.setup.upstream_has_tls else "http"
    body = at.filled(
        "proxy.conf", SHARED=shared, RULE=rule, LISTEN=listen, SCHEME=scheme
    )
    return at.nginx(body, at.setup.threads, modules)


def lua_nginx(at: Place) -> list[str]:
    modules = "".join(
        f"load_module /usr/lib/nginx/modules/{name}_module.so;"
        for name in ("ndk_http", "ngx_http_lua")
    )
    load = f'package.loaded.rule = dofile("{HERE}/rivals/rule.lua")'
    shared = f"lua_shared_dict tokens 32m; init_by_lua_block {{ {load} }}"
    return plain_nginx(at, shared, 'access_by_lua_block { require("rule")() }', modules)


def haproxy(at: Place) -> list[str]:
    listen = f"ssl crt {at.pem_file} alpn h2,http/1.1" * at.setup.has_tls
    backend = f"ssl ca-file {at.ca_file} sni str({NAME})" * at.setup.upstream_has_tls
    config, threads = at.folder / "haproxy.cfg", at.setup.threads
    config.write_text(
        at.filled(config.name, LISTEN=listen, BACKEND=backend, THREADS=threads)
    )
    return ["haproxy", "-db", "-f", str(config)]


def bare_pingora(at: Place) -> list[str]:
    return [
        os.environ["BARE_PINGORA"],
        f"127.0.0.1:{at.port}",
        f"127.0.0.1:{at.upstream}",
    ]


def trustgate(at: Place, more: Settings | None = None, binary: str = "") -> list[str]:
    scheme = "https" if at.setup.upstream_has_tls else "http"
    urls = [f"{scheme}://127.0.0.1:{at.upstream}"]
    settings: dict[str, Mapping[str, object]] = {
        "server": {"listen": f"127.0.0.1:{at.port}", "threads": at.setup.threads},
        "keystone": {"urls": urls, "ca_file": at.ca_file, "tls_server_name": NAME},
    }
    if at.setup.has_tls:
        settings["tls"] = dict.fromkeys(["cert_file", "key_file"], at.pem_file)
    (at.folder / "trustgate.toml").write_text(toml({**settings, **(more or {})}))
    return [
        binary or os.environ["TRUSTGATE"],
        "--config",
        str(at.folder / "trustgate.toml"),
    ]


def write_list(folder: Path, name: str, count: int) -> None:
    """Writes a list of trusts as Keystone has them. `USER` is both of their parties."""
    link = f"https://cloud.example:5000/v3/OS-TRUST/trusts/{USER}"
    parties = {"trustor_user_id": USER, "trustee_user_id": USER, "project_id": USER}
    unset = ["deleted_at", "expires_at", "remaining_uses", "redelegated_trust_id"]
    trust = {"id": USER, **parties, "impersonation": True, **dict.fromkeys(unset)}
    text = json.dumps(trust | {"redelegation_count": 0, "links": {"self": link}})
    links = json.dumps({"next": None, "self": link, "previous": None})
    trusts = ", ".join([text] * count)
    (folder / name).write_text(f'{{"trusts": [{trusts}], "links": {links}}}\n')


def fixed_upstream(at: Place) -> list[str]:
    write_list(at.folder, "large", 14_000)
    write_list(at.folder, "trusts-10", 10)
    endpoint = {
        "id": USER,
        "interface": "public",
        "url": "https://cloud.example:8774/v2.1",
    }
    catalog = [{"endpoints": [endpoint] * 3, "id": USER, "type": "compute"}] * 7
    body = at.filled(
        "upstream.conf",
        LISTEN="ssl" * at.setup.upstream_has_tls,
        KEEPALIVE=0 if at.setup.upstream_closes else 75,
        TOKEN=json.dumps({"token": TOKEN_REPLY}),
        NUMBERED_TOKEN=json.dumps({"token": TOKEN_REPLY}).replace(USER[:10], "$1", 1),
        TOKEN_START="gAAAAA".ljust(151, "A"),
        LOGIN=json.dumps({"token": {**TOKEN_REPLY, "catalog": catalog}}),
        NO_SUCH_TOKEN=json.dumps(NO_SUCH_TOKEN),
        LIST=json.dumps({"trusts": []}).ljust(1024),
        FOREIGN_LIST=json.dumps({"trusts": [FOREIGN_TRUST]}).ljust(1024),
    )
    return at.nginx(body, 1)


@dataclass
class Server:
    process: Process
    place: Place

    @property
    def port(self) -> int:
        return self.place.port

    def cpu_seconds(self) -> float:
        """User and system time, of all threads and workers."""
        # Linux's id for a process's CPU clock, which is finer than the ticks in /proc.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self.process.members())

    def introspections(self) -> int:
        """How many the fixed upstream has answered."""
        return (self.place.folder / "introspections.log").stat().st_size // len(".\n")

    def handshakes(self) -> list[str]:
        """For each of the fixed upstream's logins over TLS, `r` if it was resumed."""
        return (self.place.folder / "handshakes.log").read_text().split()


Command = Callable[[Place], list[str]]


@contextlib.contextmanager
def _running(
    command: Command, place: Place, launcher: Sequence[str]
) -> Iterator[Server]:
    exit_on_signals()
    with Process([*launcher, *command(place)], place.folder / "log") as process:
        process.wait_for(lambda: is_listening(place.port), "the server to listen")
        yield Server(process, place)


@contextlib.contextmanager
def running_upstream(setup: Setup = PLAIN) -> Iterator[Server]:
    with tempfile.TemporaryDirectory(prefix="trustgate-bench-") as name:
        folder = Path(name)
        # As root, nginx serves as nobody.
        folder.chmod(0o755)
        authority, pem_file = Authority(folder), folder / "server.pem"
        pem_file.write_text(
            "".join(f.read_text() for f in authority.issue(NAME).values())
        )
        place = Place(folder, free_port(), setup, 0, authority.file, pem_file)
        with _running(fixed_upstream, place, ON_LOAD_CORE) as server:
            yield server


@contextlib.contextmanager
def running(
    command: Command, upstream: Server, launcher: Sequence[str] = ON_PROXY_CORE
) -> Iterator[Server]:
    behind = upstream.place
    with tempfile.TemporaryDirectory(dir=behind.folder) as name:
        Path(name).chmod(0o755)
        place = Place(
            Path(name),
            free_port(),
            behind.setup,
            behind.port,
            behind.ca_file,
            behind.pem_file,
        )
        with _running(command, place, launcher) as server:
            yield server


def ratio(ours: list[float], theirs: list[float]) -> str:
    """The median and range of the rounds' own ratios, which cancels slow drift."""
    if not theirs:
        return "-"
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    return f"{median(ratios):.2f} ({min(ratios):.2f}-{max(ratios):.2f})"


def print_table(*rows: Sequence[object]) -> None:
    """Prints Markdown. The first row is the head."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    print(
        "", *(f"| {' | '.join(map(str, row))} |" for row in lines), sep="\n", flush=True
    )
