"""Running the commands of a page under docs/, as its reader would."""

import os
import re
from pathlib import Path

from lab.keystone import ADMIN_PASSWORD
from lab.process import need


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", page)


def write_openrc(home, keystone):
    need("client", "curl", "jq")
    (home / "admin-openrc").write_text(
        f"export OS_AUTH_URL={keystone.url} OS_USERNAME=admin OS_PROJECT_NAME=admin\n"
        f"export OS_PASSWORD={ADMIN_PASSWORD}\n"
        "export OS_USER_DOMAIN_NAME=Default OS_PROJECT_DOMAIN_NAME=Default\n"
    )


def readers_environment(home):
    path = f"{Path(os.environ['TRUSTGATE']).parent}:{os.environ['PATH']}"
    return {"HOME": str(home), "PATH": path}
