"""What the README and the policy page show is what the product gives."""

import json
import re

from lab import demo
from lab.process import need
from support.audit import events_in
from support.checks import REQUEST_ID, ROOT, run
from support.guides import blocks

README = (ROOT / "README.md").read_text()
POLICY = (ROOT / "docs/policy.md").read_text()
DIFFERS_IN_EACH_RUN = ("time", "duration_ms", "backend", "audit_id", "run")


def without_ids(text):
    text = REQUEST_ID.sub("<request id>", text)
    text = re.sub("[0-9a-f]{32}", "<id>", text)
    return re.sub("(?m)^Date: .*", "Date: <date>", text)


def comparable(event):
    """The fields in their order."""
    stable = event | {
        key: type(event[key]).__name__ for key in DIFFERS_IN_EACH_RUN if key in event
    }
    return without_ids(json.dumps(stable))


def test_the_exchange_and_its_event(start, keystone, cloud, tmp_path):
    need("curl")
    file = tmp_path / "audit.log"
    gateway = start(keystone, audit_log={"file": file})
    (exchange,) = blocks(README, "console")
    command, shown = exchange.removeprefix("$ ").split("\n", 1)
    command = command.replace("127.0.0.1:5001", gateway.authority)
    variables = {"ADMIN": cloud.admin.token, "ALICE_ID": cloud.alice.id}
    done = run("bash", "-c", command, env=variables)
    assert without_ids(done.stdout) == without_ids(shown)

    (event,) = blocks(README, "json")
    assert comparable(events_in(file)[-1]) == comparable(json.loads(event))


def test_the_demo_prints_what_the_pages_quote(blank_site, tmp_path, capsys):
    demo.run(blank_site.copy_to(tmp_path / "site"), tmp_path, keep_running=False)
    output = capsys.readouterr().out
    assert max(map(len, output.splitlines())) <= 120

    main_rule, *optional = output.split("\nOptional: ")
    assert len(optional) == 2
    quoted = "".join([blocks(README, "text")[0], *blocks(POLICY, "text")]).splitlines()
    assert len(quoted) > 10 and set(quoted) <= set(main_rule.splitlines())
