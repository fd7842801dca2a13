"""The real `openstack` client."""

import json
import sys

from lab.process import need

from support.checks import run

# The client's own entry point, in one process, because it takes seconds to import.
RUN_ALL = """
import shlex, sys
from openstackclient.shell import main
for line in sys.stdin.read().strip().splitlines():
    if main(shlex.split(line)):
        sys.exit(f"failed: {line}")
"""


class Client:
    def __init__(self, gateway, user, home):
        need("client")
        self.env = {
            "HOME": str(home),
            "OS_AUTH_URL": gateway.url,
            "OS_USERNAME": user.name,
            "OS_PASSWORD": user.password,
            "OS_PROJECT_NAME": user.project,
            "OS_USER_DOMAIN_NAME": "Default",
            "OS_PROJECT_DOMAIN_NAME": "Default",
        }

    def run(self, *words):
        return run("openstack", *words, env=self.env)

    def run_all(self, commands):
        """Runs a command from each line, and stops at the first that fails."""
        return run(
            sys.executable, "-c", RUN_ALL, env=self.env, input=commands, timeout=600
        )

    def show(self, *words):
        done = self.run(*words, "--format=json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def trusts(self, *options):
        """The ids listed, or 403."""
        done = self.run("trust", "list", *options, "--format=value", "--column=ID")
        if done.returncode:
            assert "403" in done.stderr, done.stderr
            self.error = done.stderr
            return 403
        return set(done.stdout.split())
