"""Reads, fills and rotates audit files."""

import gzip
import json

from lab.process import need

from support.checks import ROOT, at_once, flood, run
from support.scripted import THEIRS

BUDGET = 1000


def events_in(*files):
    """The complete lines of these files, which may be gzipped."""
    events = []
    for file in files:
        content = file.read_bytes()
        if file.suffix == ".gz":
            content = gzip.decompress(content)
        events += map(json.loads, content.split(b"\n")[:-1])
    return events


def shipped_rotation(file):
    """The package's logrotate file, for `file` and the current user."""
    text = (ROOT / "conf/trustgate.logrotate").read_text()
    text = text.replace("su trustgate trustgate", "")
    return text.replace("/var/log/trustgate/audit.log", str(file))


def rotate(folder, stanza):
    need("logrotate")
    config = folder / "logrotate.conf"
    config.write_text(stanza)
    done = run("logrotate", "--force", f"--state={folder}/state", config)
    assert done.returncode == 0, done.stderr


def use_up_budget(gateway, token):
    fields = [("X-Auth-Token", token)]
    statuses = at_once(10, lambda _: flood(gateway, THEIRS, fields, BUDGET // 10))
    assert statuses == [{403}] * 10
