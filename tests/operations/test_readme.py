"""What the README and the policy page show is what the product gives."""

import re

from lab import demo
from lab.process import need
from support.checks import REQUEST_ID, ROOT, run
from support.guides import blocks

README = (ROOT / "README.md").read_text()
POLICY = (ROOT / "docs/policy.md").read_text()


def without_ids(text):
    text = REQUEST_ID.sub("<request id>", text)
    text = re.sub("[0-9a-f]{32}", "<id>", text)
    return re.sub("(?m)^Date: .*", "Date: <date>", text)


def test_the_exchange(gateway, cloud):
    need("curl")
    (exchange,) = blocks(README, "console")
    command, shown = exchange.removeprefix("$ ").split("\n", 1)
    command = command.replace("127.0.0.1:5001", gateway.authority)
    variables = {"ADMIN": cloud.admin.token, "ALICE_ID": cloud.alice.id}
    done = run("bash", "-c", command, env=variables)
    assert without_ids(done.stdout) == without_ids(shown)


def test_the_demo_prints_what_the_pages_quote(blank_site, tmp_path, capsys):
    demo.run(blank_site.copy_to(tmp_path / "site"), tmp_path, keep_running=False)
    output = capsys.readouterr().out
    assert max(map(len, output.splitlines())) <= 120

    main_rule, *optional = output.split("\nOptional: ")
    assert len(optional) == 2
    quoted = "".join([blocks(README, "text")[0], *blocks(POLICY, "text")]).splitlines()
    assert len(quoted) > 10 and set(quoted) <= set(main_rule.splitlines())
