"""Has Kolla-Ansible's own tasks and templates write one controller's files."""

import json
import os
import shutil
from pathlib import Path

import yaml

from support.checks import run

API, INTERNAL, EXTERNAL = "127.0.20.11", "127.0.20.10", "127.0.20.20"
WANTED_TASKS = {
    "keystone/tasks/config.yml": [
        "Configure uWSGI for Keystone",
        "Copying over httpd-keystone.conf",
    ],
    "haproxy-config/tasks/main.yml": [
        "Copying over haproxy config for {{ project_name }}"
    ],
}


def templates():
    return Path(os.environ["KOLLA"], "share/kolla-ansible/ansible")


def render(folder, *globals_files, **variables):
    """Gives the folder that stands for /etc/kolla on the controller."""
    ansible, node = folder / "ansible", folder / "node"
    shutil.copytree(templates(), ansible)
    for name in ("haproxy/services.d", "keystone", "keystone-httpd"):
        (node / name).mkdir(parents=True)
    # The other tasks need containers or a real host.
    for file, names in WANTED_TASKS.items():
        path = ansible / "roles" / file
        tasks = [
            task for task in yaml.safe_load(path.read_text()) if task["name"] in names
        ]
        assert len(tasks) == len(names)
        path.write_text(json.dumps(tasks))
    balance = {
        "include_role": {"name": "haproxy-config"},
        "vars": {"project_services": "{{ keystone_services }}"},
    }
    (ansible / "roles/keystone/tasks/main.yml").write_text(
        json.dumps([{"include_tasks": "config.yml"}, balance])
    )

    facts = {
        "hostname": "controller",
        "processor_vcpus": 2,
        "api": {"ipv4": {"address": API}},
    }
    play = {"hosts": "keystone", "gather_facts": False, "roles": ["keystone"]}
    (ansible / "render.yml").write_text(json.dumps([play]))
    (ansible / "hosts").write_text(
        "[keystone]\ncontroller\n[loadbalancer]\ncontroller\n"
    )
    site = {
        "ansible_connection": "local",
        "ansible_python_interpreter": "{{ ansible_playbook_python }}",
        "ansible_become": False,
        "ansible_facts": facts,
        "network_interface": "api",
        "node_config_directory": str(node),
        "kolla_base_distro": "debian",
        "kolla_internal_vip_address": INTERNAL,
        "kolla_external_vip_address": EXTERNAL,
        "kolla_same_external_internal_vip": False,
    }
    extra = [f"--extra-vars=@{file}" for file in globals_files]
    playbook = Path(os.environ["KOLLA"], "bin/ansible-playbook")
    done = run(
        playbook,
        *[
            "-i",
            "hosts",
            "render.yml",
            *extra,
            "--extra-vars",
            json.dumps(site | variables),
        ],
        cwd=ansible,
        env={"ANSIBLE_HOME": str(folder / "home")},
        input="",
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return node
