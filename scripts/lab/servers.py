"""Keystone under Debian's uWSGI and Apache."""

import os
import subprocess
import sysconfig
from collections.abc import Mapping, Sequence
from pathlib import Path

from lab.keystone import Keystone
from lab.process import debian_path, need, unpacked_libraries

APACHE_CONFIG = """\
ServerName localhost
Listen {authority}
PidFile {folder}/apache.pid
DefaultRuntimeDir {folder}
ErrorLog {folder}/server.log
{modules}
User #{user}
Group #{user}
WSGISocketPrefix {folder}/wsgi
WSGIDaemonProcess keystone processes=2 threads=1 home={folder}
WSGIScriptAlias {mount} {folder}/keystone_wsgi.py \\
    process-group=keystone application-group=%{{GLOBAL}}
WSGIChunkedRequest On
"""


def load_modules(names: Sequence[str]) -> str:
    """Apache's lines for these modules. Some may be installed, and others unpacked in the lab."""
    need("apache")
    lines = ""
    for name in names:
        file = debian_path(f"usr/lib/apache2/modules/mod_{name}.so")
        lines += f"LoadModule {name}_module {file}\n"
    return lines


class Embedded(Keystone):
    """A server with the system's Python built in."""

    def environment(self) -> Mapping[str, str]:
        return {
            **super().environment(),
            **unpacked_libraries(),
            "LAB_SITE_PACKAGES": sysconfig.get_path("purelib"),
            # mod_wsgi takes the first python3 on the path for its own.
            "PATH": "/usr/sbin:/usr/bin:/bin",
        }


class Uwsgi(Embedded):
    def command(self) -> Sequence[str | Path]:
        need("uwsgi")
        # The socket that keeps connections open, and so could be smuggled past.
        socket = f"--http11-socket={self.address.authority}"
        workers = self.options or ["--processes=2", "--threads=4"]
        plugin = max(debian_path("usr/lib/uwsgi/plugins").glob("python3*_plugin.so"))
        return [
            debian_path("usr/bin/uwsgi-core"),
            *[socket, "--buffer-size=65535", "--master", "--die-on-term", *workers],
            *[f"--plugin={plugin}", "--wsgi-file=keystone_wsgi.py"],
        ]


class Apache(Embedded):
    modules: Sequence[str] = ("mpm_event", "authz_core", "wsgi")
    more_config = ""

    def command(self) -> Sequence[str | Path]:
        # Apache won't serve as root, so then it runs as nobody.
        user = os.getuid() or 65534
        subprocess.run(["chown", "-R", str(user), self.folder.parent], check=True)
        text = APACHE_CONFIG.format(
            authority=self.address.authority,
            mount=self.prefix or "/",
            folder=self.folder,
            user=user,
            modules=load_modules(self.modules),
        )
        config = self.folder / "apache.conf"
        config.write_text(text + self.more_config)
        return [debian_path("usr/sbin/apache2"), "-DFOREGROUND", "-f", config]
