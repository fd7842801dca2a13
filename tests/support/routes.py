"""The installed Keystone's own routes and policies."""

import json
import re
import sys

from lab.process import need

from support.checks import run

TOKEN_ROUTES = re.compile(
    r"/v3/(auth/tokens|auth/OS-FEDERATION/.*|ec2tokens|s3tokens|OS-OAUTH2/token"
    r"|OS-OAUTH1/(request|access)_token|.*/protocols/[^/]*/auth)"
)
PRINT_ROUTES = """
import json
from keystone.conf import configure
configure()
from keystone.common.policies import list_rules
from keystone.server.flask.application import application_factory
routes = [[str(rule), sorted(rule.methods)] for rule in application_factory().url_map.iter_rules()]
policies = [[rule.name, op["method"], op["path"]] for rule in list_rules() for op in getattr(rule, "operations", [])]
print(json.dumps([routes, policies]))
"""


def with_ids(path, text):
    return re.sub(r"<[^>]*>|\{[^}]*\}", text, path).rstrip("/")


def installed_routes():
    """The methods of each path, and the names of the policies of each method and path. Ids are `*`."""
    need("keystone")
    listed = run(sys.executable, "-c", PRINT_ROUTES)
    assert listed.returncode == 0, listed.stderr
    rules, operations = json.loads(listed.stdout)
    routes, policies = {}, {}
    for path, methods in rules:
        routes.setdefault(with_ids(path, "*"), set()).update(methods)
    for name, methods, path in operations:
        for method in [methods] if isinstance(methods, str) else methods:
            policies.setdefault((method, with_ids(path, "*")), []).append(
                name.removeprefix("identity:")
            )
    assert len(routes) > 100
    return routes, policies
