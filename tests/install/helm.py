"""Each step of the OpenStack-Helm recipe, rendered by helm. Nothing runs in a cluster."""

import itertools
import os
import re
import shutil
import tomllib
from pathlib import Path

import pytest
import yaml
from support.checks import ROOT, run, trustgate

SIDECAR, SERVICE = ROOT / "conf/helm/values.yaml", ROOT / "conf/helm/service.yaml"
# The values files of each upgrade, from the plain chart to the gateway and back.
STEPS = [[], [SIDECAR], [SIDECAR, SERVICE], [SIDECAR], []]


class Release:
    """The Kubernetes objects of one rendering."""

    def __init__(self, manifests):
        self.objects = [found for found in yaml.safe_load_all(manifests) if found]
        self.pod = self.get("Deployment", "keystone-api")["spec"]["template"]["spec"]
        (port,) = self.get("Service", "keystone-api")["spec"]["ports"]
        self.target_port = port.get("targetPort", port["port"])

    def get(self, kind, name):
        (found,) = [
            candidate
            for candidate in self.objects
            if (candidate["kind"], candidate["metadata"]["name"]) == (kind, name)
        ]
        return found

    def gateway_config(self):
        """The config file that the sidecar would see, found through its volume."""
        (sidecar,) = [c for c in self.pod["containers"] if c["name"] == "trustgate"]
        mounts = {m["mountPath"]: m["name"] for m in sidecar["volumeMounts"]}
        volumes = {volume["name"]: volume for volume in self.pod["volumes"]}
        name = volumes[mounts["/etc/trustgate"]]["configMap"]["name"]
        return self.get("ConfigMap", name)["data"]["trustgate.toml"]

    def servers(self):
        """Maps each port that a pod listens on to its server, as their configs say."""
        etc = self.get("Secret", "keystone-etc")["data"]
        apache = yaml.safe_load(f"!!binary {etc['wsgi-keystone.conf']}").decode()
        ports = re.findall(r"(?m)^Listen 0\.0\.0\.0:(\d+)", apache)
        servers = {int(port): "keystone" for port in ports}
        if any(c["name"] == "trustgate" for c in self.pod["containers"]):
            listen = tomllib.loads(self.gateway_config())["server"]["listen"]
            servers[int(listen.removeprefix("0.0.0.0:"))] = "trustgate"
        return servers


@pytest.fixture(scope="module")
def render(tmp_path_factory):
    """Renders a copy of the chart, so that the checkout stays unchanged."""
    checkout = Path(os.environ["OPENSTACK_HELM"])
    chart = tmp_path_factory.mktemp("helm") / "keystone"
    shutil.copytree(checkout / "keystone", chart)
    shutil.rmtree(chart / "charts", ignore_errors=True)
    shutil.copytree(checkout / "helm-toolkit", chart / "charts/helm-toolkit")

    def render(files):
        values = [f"--values={file}" for file in files]
        done = run("helm", "template", "keystone", chart, "-n", "openstack", *values)
        assert done.returncode == 0, done.stderr
        return Release(done.stdout)

    return render


def test_old_and_new_pods_serve_the_services_port_in_every_upgrade(render):
    releases = [render(files) for files in STEPS]
    for before, after in itertools.pairwise(releases):
        assert after.target_port in before.servers()
        assert after.target_port in after.servers()
    serving = [release.servers()[release.target_port] for release in releases]
    assert serving == ["keystone", "keystone", "trustgate", "keystone", "keystone"]


def test_a_single_upgrade_would_send_traffic_to_a_closed_port(render):
    assert render([SIDECAR, SERVICE]).target_port not in render([]).servers()


def test_the_rendered_config_loads_and_names_the_pods_keystone(render, tmp_path):
    release = render([SIDECAR, SERVICE])
    (url,) = tomllib.loads(release.gateway_config())["keystone"]["urls"]
    assert release.servers()[int(url.removeprefix("http://127.0.0.1:"))] == "keystone"
    config = tmp_path / "trustgate.toml"
    config.write_text(release.gateway_config())
    account = {"OS_USERNAME": "u", "OS_PASSWORD": "p", "OS_PROJECT_NAME": "service"}
    done = trustgate("check", "--offline", "--config", config, env=account)
    assert done.returncode == 0, done.stdout


def test_the_config_map_merges_with_the_charts_own_extra_objects(render):
    overrides = Path(os.environ["OPENSTACK_HELM"], "values_overrides/keystone")
    release = render([overrides / "gateway-tls.yaml", SIDECAR, SERVICE])
    assert release.servers()[release.target_port] == "trustgate"
    assert "HTTPRoute" in [found["kind"] for found in release.objects]
