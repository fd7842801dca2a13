"""Keystone under Debian's uWSGI and Apache."""

import os
import subprocess
import sysconfig
from collections.abc import Mapping, Sequence
from pathlib import Path

from lab.keystone import Keystone
from lab.process import debian_path, unpacked_libraries

APACHE_CONFIG = """\
ServerName localhost
Listen {authority}
PidFile {folder}/apache.pid
DefaultRuntimeDir {folder}
ErrorLog {folder}/server.log
LoadModule mpm_event_module /usr/lib/apache2/modules/mod_mpm_event.so
LoadModule authz_core_module /usr/lib/apache2/modules/mod_authz_core.so
LoadModule wsgi_module /usr/lib/apache2/modules/mod_wsgi.so
User #{user}
Group #{user}
WSGISocketPrefix {folder}/wsgi
WSGIDaemonProcess keystone processes=2 threads=1
WSGIScriptAlias {mount} {folder}/keystone_wsgi.py \\
    process-group=keystone application-group=%{{GLOBAL}}
WSGIChunkedRequest On
"""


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
    def command(self) -> Sequence[str | Path]:
        # Apache won't serve as root, so then it runs as nobody.
        user = os.getuid() or 65534
        subprocess.run(["chown", "-R", str(user), self.folder.parent], check=True)
        config = self.folder / "apache.conf"
        values = {"authority": self.address.authority, "mount": self.prefix or "/"}
        config.write_text(APACHE_CONFIG.format(folder=self.folder, user=user, **values))
        return ["apache2", "-DFOREGROUND", "-f", config]
