"""The files in conf/, and installing."""

import json
import os
import re
import shutil
import signal
import time
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml
from lab.cloud import TOKENS, User
from lab.gateway import RECORDING
from lab.process import (
    Process,
    free_port,
    is_listening,
    need,
    unpacked_libraries,
    wait_until,
)
from lab.wire import Address
from support.checks import ROOT, edited, line_of, run, traffic, trustgate
from support.guides import readers_environment
from support.haproxy import Recipe
from support.scripted import MINE, THEIRS


def test_the_systemd_unit_verifies(tmp_path):
    need("systemd")
    unit = tmp_path / "trustgate.service"
    unit.write_text(
        edited(unit.name, {"/usr/local/bin/trustgate": os.environ["TRUSTGATE"]})
    )
    unpacked_units = Path(os.environ["TRUSTGATE_LAB"], "debs/lib/systemd/system")
    env = {"SYSTEMD_UNIT_PATH": f"{unpacked_units}:"}
    socket = shutil.copy(ROOT / "conf/trustgate.socket", tmp_path)
    verified = run("systemd-analyze", "verify", "--man=no", unit, socket, env=env)
    assert verified.returncode == 0, verified.stderr
    assert "trustgate." not in verified.stderr
    scored = run(
        "systemd-analyze", "security", "--offline=true", "--threshold=20", unit, env=env
    )
    assert scored.returncode == 0, scored.stdout + scored.stderr


def test_the_alerts_fire_on_series_that_the_gateway_has(start, upstream):
    need("prometheus")
    tested = run("promtool", "test", "rules", ROOT / "tests/alerts.yml")
    assert tested.returncode == 0, tested.stdout + tested.stderr

    gateway = start(upstream, https=True)
    text = gateway.admin.get("/metrics").body.decode()
    alerts = (ROOT / "conf/alerts.yml").read_text()
    series = set(re.findall(r"trustgate_\w+(?:{[^~!}]*})?", alerts))
    assert len(series) == 22 and all(f"\n{name}" in text for name in series)
    days = (
        gateway.metric("certificate_expiry_timestamp_seconds") - time.time()
    ) / 86400
    assert round(days) == 30
    for mode, is_good in [("sometimes", 0), ("audit", 1)]:
        gateway.configure({"policy": {"mode": mode}})
        gateway.reload()
        assert gateway.metric("last_reload_successful") == is_good


def test_each_command_that_an_alert_suggests_works(start, keystone, cloud, tmp_path):
    gateway = start(keystone, audit_log={"file": "audit.log"}, **RECORDING)
    grant = f"/v3/system/users/{cloud.user().id}/roles/{cloud.roles['reader']}"
    assert gateway.request("PUT", grant, cloud.admin.token).status == 204
    wrong = User("admin", "wrong", "admin").login_body()
    line_of(gateway, gateway.request("POST", TOKENS, body=wrong))

    # These stand in for the packaged install. scripts/test-install has the real systemd.
    shell = f"""set -o pipefail
        sudo() {{ [[ $1 == -u ]] && shift 2; "$@"; }}
        journalctl() {{ cat {gateway.log}; }}
        systemctl() {{ [[ $* == "reload trustgate" ]] && kill -HUP {gateway.process.child.pid}; }}
    """
    groups = yaml.safe_load((ROOT / "conf/alerts.yml").read_text())["groups"]
    summaries = [
        rule["annotations"]["summary"] for group in groups for rule in group["rules"]
    ]
    commands = [re.findall("`(.*)`", summary) for summary in summaries]
    assert all(commands)
    for command in {command for (command,) in commands}:
        command = command.replace("/etc/trustgate/trustgate.toml", str(gateway.config))
        done = run("bash", "-c", shell + command, env=readers_environment(tmp_path))
        assert done.returncode == 0, (command, done.stdout, done.stderr)
        assert (
            "--sensitive" not in command
            or "granted reader on the system" in done.stdout
        )


def test_each_query_of_the_dashboard_finds_data(start, upstream, tmp_path, cleanup):
    need("prometheus")
    gateway, api = start(upstream, https=True), Address(free_port())
    job = {
        "job_name": "trustgate",
        "static_configs": [{"targets": [gateway.admin.authority]}],
    }
    config = {"global": {"scrape_interval": "200ms"}, "scrape_configs": [job]}
    (tmp_path / "prometheus.yml").write_text(json.dumps(config))
    flags = [
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address={api.authority}",
    ]
    prometheus = Process(
        ["prometheus", *flags], tmp_path / "prometheus.log", unpacked_libraries()
    )
    cleanup.enter_context(prometheus).wait_for(
        lambda: is_listening(api.port) and api.get("/-/ready").status == 200,
        "Prometheus",
    )

    def values(query):
        gateway.get(MINE, "t")
        gateway.get(THEIRS, "t")
        gateway.request("CONNECT", "k:1")
        query = re.sub(r"\$(cloud|instance)", ".*", query.replace("$job", "trustgate"))
        query = query.replace("$__rate_interval", "1m")
        answer = api.get(f"/api/v1/query?{urlencode({'query': query})}").json()
        assert answer["status"] == "success", answer
        found = (series["value"][1] for series in answer["data"]["result"])
        return [float(value) for value in found if value != "NaN"]

    panels = json.loads((ROOT / "conf/dashboard.json").read_text())["panels"]
    panels = [panel for panel in panels if panel["type"] != "row"]
    assert len(panels) == 28 and all(panel["description"] for panel in panels)
    shown = {}
    for panel in panels:
        for query in (target["expr"] for target in panel["targets"]):
            assert "$cloud" in query
            # A panel that is empty when all is well has its series all the same.
            unfiltered = query.removesuffix(" > 0")
            wait_until(lambda query=unfiltered: values(query), query)
            shown[panel["title"]] = values(query)
    assert [shown[panel["title"]] for panel in panels[:4]] == [[1]] * 4
    assert len(shown["Denials, including those of audit mode"]) == 1
    assert len(shown["The gateway's own errors"]) == 1
    assert shown["Failures by backend"] == []


def test_restarting_each_replica_behind_haproxy_fails_no_request(
    start, keystone, cloud, authority, tmp_path, cleanup
):
    replicas = [
        start(keystone, server={"trusted_proxies": ["127.0.0.1"]}) for _ in range(2)
    ]
    recipe = Recipe(replicas, authority, tmp_path)
    cleanup.enter_context(recipe.start())
    front = recipe.front

    admin = cloud.admin
    forged = {"X-Forwarded-Host": "forged.example", "Forwarded": "host=forged.example"}
    links = front.get(admin.as_trustor, admin.token, headers=forged).json()["links"]
    assert links["self"] == front.url + admin.as_trustor

    wrong = User("admin", "wrong", "admin").login_body()
    assert front.request("POST", TOKENS, body=wrong, source="127.0.0.9").status == 401
    log = keystone.process.log
    wait_until(lambda: " from 127.0.0.9" in log.read_text(), "Keystone's log line")
    assert "127.0.0.9," not in log.read_text()

    with traffic(
        lambda: (200, front.get(admin.as_trustor, admin.token).status),
        lambda: (201, front.request("POST", TOKENS, body=admin.login_body()).status),
        lambda: (403, front.get(cloud.bob.as_trustor, admin.token).status),
        lambda: (403, front.get(cloud.bob.as_trustor, admin.token, version="2").status),
    ) as results:
        for replica in replicas * 2:
            wait_until(lambda r=replica: r.metric("requests_total") > 10, "traffic")
            replica.signal(signal.SIGTERM)
            assert replica.process.child.wait(30) == 0
            cleanup.enter_context(replica.start())
            wait_until(lambda r=replica: r.metric("requests_total") > 10, "traffic")
    assert set(results) == {(200, 200), (201, 201), (403, 403)}


def test_haproxy_limits_writes_but_no_login_and_no_service(
    start, upstream, authority, tmp_path, cleanup
):
    recipe = Recipe(
        [start(upstream)] * 2, authority, tmp_path, {"192.0.2.32/28": "127.0.0.7"}
    )
    cleanup.enter_context(recipe.start())

    def send(source, path="/v3/users?secret", method="POST"):
        return recipe.front.request(method, path, source=source).status

    assert [send("127.0.0.8") for _ in range(601)] == [200] * 600 + [429]
    assert {send("127.0.0.7") for _ in range(601)} == {200}
    assert send("127.0.0.9") == 200
    for path in [
        "OS-OAUTH2/token",
        "OS-FEDERATION/identity_providers/id.example/protocols/openid/auth",
        "auth/OS-FEDERATION/identity_providers/one/protocols/saml2/websso",
        "auth/OS-FEDERATION/websso/openid",
    ]:
        assert send("127.0.0.8", f"/v3/{path}") == 200
    assert send("127.0.0.8", TOKENS) == 201
    assert send("127.0.0.8", TOKENS, "PUT") == 429
    assert send("127.0.0.8", "/v3/auth/OS-FEDERATION/websso/..") == 429

    def logged():
        lines = recipe.log.read_text().splitlines()
        return [line for line in lines if "127.0.0." in line]

    # HAProxy logs a request after it has answered.
    wait_until(lambda: len(logged()) >= 3, "HAProxy's log lines")
    assert "127.0.0.8 429 POST /v3/users " in logged()[0] and len(logged()) == 3


def test_haproxy_keeps_a_replica_whose_check_is_slow(
    upstream, authority, tmp_path, cleanup
):
    def answer_late(call):
        time.sleep(0.8)
        call.reply()

    upstream.on["other"], upstream.admin = answer_late, upstream
    recipe = Recipe([upstream] * 2, authority, tmp_path)
    cleanup.enter_context(recipe.start())
    wait_until(lambda: len(upstream.seen("other")) > 4, "some checks")
    assert "is DOWN" not in recipe.log.read_text()


def test_every_recipes_config_loads_and_starts_in_audit_mode(tmp_path):
    values = yaml.safe_load((ROOT / "conf/helm/values.yaml").read_text())
    helm = values["extraObjects"]["trustgate_config"]["data"]["trustgate.toml"]
    service = yaml.safe_load((ROOT / "conf/helm/service.yaml").read_text())
    assert f':{service["network"]["api"]["target_port"]}"' in helm
    (tmp_path / "password").write_text("p")
    account = {"OS_USERNAME": "u", "OS_PASSWORD": "p", "OS_PROJECT_NAME": "service"}
    kolla = (ROOT / "conf/kolla/trustgate.toml").read_text()
    comments = re.findall(r"(?m)^#   (.*)", (ROOT / "conf/haproxy.cfg").read_text())
    haproxy = re.sub("<[^>]*address>", "192.0.2.11", "\n".join(comments))
    for text in (helm, kolla, haproxy):
        (tmp_path / "trustgate.toml").write_text(text)
        done = trustgate(
            "check", "--offline", "-c", tmp_path / "trustgate.toml", env=account
        )
        assert done.returncode == 0, done.stdout
        assert "rule trust_list: audit" in done.stdout
        assert "enforce" not in done.stdout and "investigation" not in done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a repository of its own, so that uncommitted work is tested."""
    folder = tmp_path_factory.mktemp("repository")
    unwanted = shutil.ignore_patterns(".git", "target", "corpus", "__pycache__")
    shutil.copytree(ROOT, folder, ignore=unwanted, dirs_exist_ok=True)
    author = ["-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "."], [*author, "commit", "--message=Test"]):
        assert run("git", *command, cwd=folder).returncode == 0
    return folder


def cargo(*arguments, cwd):
    done = run("cargo", *arguments, "--locked", cwd=cwd, timeout=1800)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("way", ["git", "package"])
def test_an_installed_binary_does_the_job(
    start, keystone, cloud, repository, tmp_path, monkeypatch, way
):
    if way == "git":
        source = ["--git", repository.as_uri(), "trustgate"]
    else:
        cargo("package", "--no-verify", "--target-dir", tmp_path, cwd=repository)
        (crate,) = tmp_path.glob("package/*.crate")
        assert run("tar", "-xf", crate, cwd=tmp_path).returncode == 0
        source = ["--path", tmp_path / crate.stem]
    # A debug build shares its dependencies with the tests' own.
    cargo("install", "--debug", "--root", tmp_path, *source, cwd=tmp_path)

    monkeypatch.setenv("TRUSTGATE", str(tmp_path / "bin/trustgate"))
    gateway = start(keystone)
    assert gateway.get(cloud.bob.as_trustor, cloud.bob.token).status == 200
    assert gateway.get(cloud.bob.as_trustor, cloud.admin.token).status == 403
