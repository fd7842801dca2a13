"""Keystone under Debian's uWSGI and Apache."""

import os
import subprocess
import sysconfig

from lab.keystone import Keystone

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

    def environment(self):
        packages = {"LAB_SITE_PACKAGES": sysconfig.get_path("purelib")}
        # mod_wsgi takes the first python3 on the path for its own.
        return {**super().environment(), **packages, "PATH": "/usr/sbin:/usr/bin:/bin"}


class Uwsgi(Embedded):
    def command(self):
        # The socket that keeps connections open, and so could be smuggled past.
        socket = f"--http11-socket={self.address.authority}"
        workers = ["--master", "--processes=2", "--threads=4", "--die-on-term"]
        application = ["--plugin=python3", "--wsgi-file=keystone_wsgi.py"]
        return ["uwsgi-core", socket, "--buffer-size=65535", *workers, *application]


class Apache(Embedded):
    def command(self):
        # Apache won't serve as root, so then it runs as nobody.
        user = os.getuid() or 65534
        subprocess.run(["chown", "-R", str(user), self.folder.parent], check=True)
        config = self.folder / "apache.conf"
        values = {"authority": self.address.authority, "mount": self.prefix or "/"}
        config.write_text(APACHE_CONFIG.format(folder=self.folder, user=user, **values))
        return ["apache2", "-DFOREGROUND", "-f", config]
