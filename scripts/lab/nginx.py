"""Debian's nginx, as a proxy beside the gateway."""

from pathlib import Path
from typing import Self

from lab.process import (
    Process,
    debian_path,
    free_port,
    is_listening,
    need,
    unpacked_libraries,
)
from lab.wire import Address

CONFIG = """\
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log off;
    {temporary_paths}
    {shared}
    server {{
        listen {authority};
        {server}
    }}
}}
"""
MODULES = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


def dropping_the_query(backend: Address) -> str:
    """A common mistake. It also passes the path on decoded."""
    return f"location ~ ^/(.*)$ {{ proxy_pass {backend.url}/$1; }}"


class Nginx(Address):
    def __init__(self, parent: Path, server: str, shared: str = "") -> None:
        """`server` goes into the server block, and `shared` into the http block."""
        need("nginx")
        super().__init__(free_port())
        folder = parent / f"nginx-{self.port}"
        folder.mkdir()
        paths = " ".join(f"{name}_temp_path {name};" for name in MODULES)
        text = CONFIG.format(
            temporary_paths=paths,
            shared=shared,
            authority=self.authority,
            server=server,
        )
        (folder / "nginx.conf").write_text(text)
        options = ["-p", str(folder), "-c", "nginx.conf", "-e", "stderr"]
        command = [str(debian_path("usr/sbin/nginx")), *options]
        self.process = Process(command, folder / "log", unpacked_libraries())
        self.process.wait_for(lambda: is_listening(self.port), "nginx to listen")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
