"""HAProxy with the recipe in conf/, on loopback."""

from lab.process import Process, free_port, is_listening, need, unpacked_libraries
from lab.wire import Address

from support.checks import edited


class Recipe:
    """conf/haproxy.cfg for two replicas. `more` are further replacements in it."""

    def __init__(self, replicas, authority, folder, more=None):
        self.front = Address(free_port(), ca_file=authority.file)
        self.file, self.socket = folder / "haproxy.cfg", folder / "admin.sock"
        self.log = folder / "haproxy.log"
        pem = folder / "haproxy.pem"
        pem.write_text("".join(file.read_text() for file in authority.issue().values()))
        replacements = {
            "bind :5000": f"bind {self.front.authority}",
            "/etc/haproxy/keystone.pem": pem,
            # HAProxy drops a line if another of its threads is writing to the same file.
            "log /dev/log": "nbthread 1\nlog stdout format raw",
            "/run/haproxy/admin.sock": self.socket,
        }
        for number, replica in enumerate(replicas, 1):
            check = f"check port {replica.admin.port} addr 127.0.0.1"
            example = f"192.0.2.1{number}:5001 check port 9501"
            replacements[example] = f"{replica.authority} {check}"
        self.file.write_text(edited(self.file.name, replacements | (more or {})))

    def start(self):
        need("haproxy")
        process = Process(
            ["haproxy", "-db", "-f", self.file], self.log, unpacked_libraries()
        )
        process.wait_for(lambda: is_listening(self.front.port), "HAProxy")
        return process
