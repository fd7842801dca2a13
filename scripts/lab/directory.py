"""Debian's LDAP server, and a Keystone whose domains can keep their users in one."""

import os
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from lab.keystone import Keystone, Site
from lab.process import (
    Process,
    debian_path,
    free_port,
    is_listening,
    need,
    unpacked_libraries,
)

SUFFIX = "o=example"
CONFIG = """\
include {schema}
database ldif
suffix {suffix}
directory {folder}
"""
ENTRIES = """\
dn: {suffix}
objectClass: organization

dn: cn={name},{suffix}
objectClass: person
sn: {name}
userPassword: {password}
"""
DOMAIN_DRIVERS = """\
[identity]
domain_specific_drivers_enabled = true
domain_configurations_from_database = true
"""
PYTHON_PACKAGES = "usr/lib/python3/dist-packages"
# PyPI has python-ldap only as source, which needs OpenLDAP's headers.
DEBIAN_MODULES = ["*ldap*", "ldif.py", "pyasn1*"]


class Directory:
    """An LDAP server with one user."""

    def __init__(self, folder: Path, name: str, password: str) -> None:
        need("ldap")
        self.port = free_port()
        self.url = f"ldap://127.0.0.1:{self.port}"
        self.config, self.entries = folder / "slapd.conf", folder / "entries"
        schema = debian_path("etc/ldap/schema/core.schema")
        self.config.write_text(
            CONFIG.format(schema=schema, suffix=SUFFIX, folder=folder)
        )
        self.entries.write_text(
            ENTRIES.format(suffix=SUFFIX, name=name, password=password)
        )

    def domain_config(self) -> Mapping[str, Mapping[str, str]]:
        ldap = {"url": self.url, "user_tree_dn": SUFFIX, "user_objectclass": "person"}
        return {"identity": {"driver": "ldap"}, "ldap": ldap}

    def __enter__(self) -> Self:
        slapd, log = debian_path("usr/sbin/slapd"), self.config.with_suffix(".log")
        environment = os.environ | unpacked_libraries()
        fill: list[str | Path] = [slapd, "-Tadd", "-f", self.config, "-l", self.entries]
        subprocess.run(fill, env=environment, check=True)
        # Any debug level keeps it in the foreground.
        serve: list[str | Path] = [slapd, "-dnone", "-f", self.config, "-h", self.url]
        self.process = Process(serve, log, environment)
        self.process.wait_for(lambda: is_listening(self.port), "slapd to listen")
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()


class LdapKeystone(Keystone):
    def __init__(self, site: Site, folder: Path) -> None:
        # A second worker would keep a domain's old config in its cache.
        super().__init__(site, folder, options=["--workers=1"], settings=DOMAIN_DRIVERS)
        # Each package may be installed or unpacked.
        for root in (Path("/", PYTHON_PACKAGES), debian_path(PYTHON_PACKAGES)):
            for module in (m for name in DEBIAN_MODULES for m in root.glob(name)):
                (folder / module.name).unlink(missing_ok=True)
                (folder / module.name).symlink_to(module)

    def environment(self) -> Mapping[str, str]:
        return {**super().environment(), **unpacked_libraries()}
