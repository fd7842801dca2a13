"""What the benchmarks share: the fixed upstream, the proxies, and wrk."""

import contextlib
import json
import os
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from lab.cloud import LIST
from lab.process import Process, exit_on_signals, free_port, is_listening

HERE = Path(__file__).resolve().parent
CORES = sorted(os.sched_getaffinity(0))
ON_PROXY_CORE = ["taskset", "-c", str(CORES[0])]
ON_LOAD_CORE = ["taskset", "-c", str(CORES[-1])]
CONNECTIONS = 64
USER = "0123456789abcdef" * 2
NO_SUCH_TOKEN = {"error": {"code": 404, "title": "Not Found", "message": "No token."}}
TOKEN_REPLY = {
    "user": {"id": USER},
    "roles": [{"name": "member"}, {"name": "reader"}],
    "audit_ids": ["A" * 22],
    "expires_at": "2999-01-01T00:00:00.000000Z",
}


@dataclass(frozen=True)
class Work:
    name: str
    target: str
    status: int


ALLOWED = Work("allowed", f"{LIST}?trustor_user_id={USER}", 200)
REFUSED = Work("refused", f"{LIST}?trustor_user_id={USER[::-1]}", 403)
UNGUARDED = Work("unguarded", f"/v3/users/{USER}/projects", 200)


@dataclass
class Load:
    requests: int
    p50: float
    p99: float


def wrk(port: int, work: Work, tokens: int, seconds: int, replies: int = 0) -> Load:
    """Loads the port for `seconds`, or until it has given `replies`."""
    prefix = "bad" if work.status == 401 else "gAAAAA"
    options = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--timeout=30s"]
    url = f"http://127.0.0.1:{port}{work.target}"
    arguments = map(str, [work.status, prefix, tokens, replies])
    script = f"--script={HERE / 'load.lua'}"
    command = [*ON_LOAD_CORE, "wrk", *options, script, url, "--", *arguments]
    report = json.loads(subprocess.check_output(command).splitlines()[-1])
    if report.pop("wrong") or report["requests"] < max(replies, 1):
        raise RuntimeError(f"{work.name}: a reply is missing or is not {work.status}")
    return Load(**report)


def cpu_seconds(process: Process) -> float:
    """User and system time, of all threads and workers."""
    stats = (Path(f"/proc/{pid}/stat").read_text() for pid in process.members())
    ticks = sum(sum(map(int, s.rsplit(")")[-1].split()[11:13])) for s in stats)
    return ticks / os.sysconf("SC_CLK_TCK")


def filled(name: str, **values: object) -> str:
    lines = (HERE / "rivals" / name).read_text().splitlines()
    text = "\n".join(line for line in lines if not line.startswith("#")) + "\n"
    for key, value in values.items():
        text = text.replace(f"@{key}@", str(value))
    return text


def nginx(folder: Path, body: str, modules: str = "") -> list[str]:
    (folder / "nginx.conf").write_text(filled("nginx.conf", BODY=body, MODULES=modules))
    return ["nginx", "-p", str(folder), "-c", "nginx.conf", "-e", "stderr"]


def plain_nginx(folder: Path, port: int, upstream: int) -> list[str]:
    body = filled("proxy.conf", PORT=port, UPSTREAM=upstream, SHARED="", RULE="")
    return nginx(folder, body)


def lua_nginx(folder: Path, port: int, upstream: int) -> list[str]:
    modules = "".join(
        f"load_module /usr/lib/nginx/modules/{name}_module.so;"
        for name in ("ndk_http", "ngx_http_lua")
    )
    load = f'package.loaded.rule = dofile("{HERE}/rivals/rule.lua")'
    shared = f"lua_shared_dict tokens 32m; init_by_lua_block {{ {load} }}"
    rule = 'access_by_lua_block { require("rule")() }'
    body = filled("proxy.conf", PORT=port, UPSTREAM=upstream, SHARED=shared, RULE=rule)
    return nginx(folder, body, modules)


def haproxy(folder: Path, port: int, upstream: int) -> list[str]:
    config = folder / "haproxy.cfg"
    config.write_text(filled(config.name, PORT=port, UPSTREAM=upstream))
    return ["haproxy", "-db", "-f", str(config)]


def bare_pingora(_: Path, port: int, upstream: int) -> list[str]:
    return [os.environ["BARE_PINGORA"], f"127.0.0.1:{port}", f"127.0.0.1:{upstream}"]


def trustgate(_: Path, port: int, upstream: int) -> list[str]:
    flags = [f"--listen=127.0.0.1:{port}", f"--keystone=http://127.0.0.1:{upstream}"]
    return [os.environ["TRUSTGATE"], *flags]


def fixed_upstream(folder: Path, port: int, _: int) -> list[str]:
    token = json.dumps({"token": TOKEN_REPLY})
    trusts = json.dumps({"trusts": []}).ljust(1024)
    large = [{"id": f"{number:032}", "rest": "x" * 600} for number in range(10_000)]
    (folder / "large").write_text(json.dumps({"trusts": large}))
    # As root, nginx serves as nobody.
    folder.chmod(0o755)
    return nginx(
        folder,
        filled(
            "upstream.conf",
            PORT=port,
            TOKEN=token,
            LIST=trusts,
            NO_SUCH_TOKEN=json.dumps(NO_SUCH_TOKEN),
        ),
    )


@dataclass
class Server:
    process: Process
    port: int
    folder: Path

    def introspections(self) -> int:
        """How many the fixed upstream has answered."""
        return (self.folder / "introspections.log").stat().st_size // len(".\n")


Command = Callable[[Path, int, int], list[str]]


@contextlib.contextmanager
def running(
    command: Command, upstream: int = 0, launcher: Sequence[str] = ON_PROXY_CORE
) -> Iterator[Server]:
    exit_on_signals()
    with tempfile.TemporaryDirectory(prefix="trustgate-bench-") as name:
        folder, port = Path(name), free_port()
        with Process(
            [*launcher, *command(folder, port, upstream)], folder / "log"
        ) as p:
            p.wait_for(lambda: is_listening(port), "the server to listen")
            yield Server(p, port, folder)


def running_upstream() -> contextlib.AbstractContextManager[Server]:
    return running(fixed_upstream, launcher=ON_LOAD_CORE)


def print_table(*rows: Sequence[object]) -> None:
    """Prints Markdown. The first row is the head."""
    lines = [rows[0], ["---"] * len(rows[0]), *rows[1:]]
    print(
        "", *(f"| {' | '.join(map(str, row))} |" for row in lines), sep="\n", flush=True
    )
