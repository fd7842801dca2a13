"""Has Kolla-Ansible's own tasks and templates write one controller's files."""

import json
import os
import shutil
from pathlib import Path

import yaml
from lab.process import Process, is_listening, unpacked_libraries

from support.checks import ROOT, run

API, INTERNAL, EXTERNAL = "127.0.20.11", "127.0.20.10", "127.0.20.20"
GLOBALS = ROOT / "conf/kolla/globals.yml"
# Kolla's main file needs its container's users and paths.
DEFAULTS = "defaults\n timeout connect 10s\n timeout client 1m\n timeout server 1m\n"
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
    for role, tasks in {
        "keystone": [{"include_tasks": "config.yml"}],
        "horizon": [],
    }.items():
        balance = {
            "include_role": {"name": "haproxy-config"},
            "vars": {"project_services": f"{{{{ {role}_services }}}}"},
        }
        (ansible / f"roles/{role}/tasks/main.yml").write_text(
            json.dumps([*tasks, balance])
        )

    variables["node_config_directory"] = str(node)
    done = play(ansible, ["keystone", "horizon"], globals_files, variables)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return node


def register_user(folder, *globals_files, **variables):
    """Runs Kolla's task for a service user. Its module runs here, and not in the toolbox container."""
    ansible = folder / "ansible"
    shutil.copytree(templates(), ansible)
    path = ansible / "roles/service-ks-register/tasks/main.yml"
    (block,) = yaml.safe_load(path.read_text())
    (task,) = (it for it in block["block"] if "Creating/deleting users" in it["name"])
    toolbox = task.pop("kolla_toolbox")
    # It names a file that only the container has.
    del toolbox["module_args"]["cloud"]
    path.write_text(
        json.dumps([task | {toolbox["module_name"]: toolbox["module_args"]}])
    )
    variables |= {"project_name": "nova", "service_ks_register_retries": 0}
    return play(ansible, ["service-ks-register"], globals_files, variables)


def play(ansible, roles, globals_files, variables):
    plays = [
        {"hosts": "keystone", "gather_facts": False, "roles": [it]} for it in roles
    ]
    (ansible / "play.yml").write_text(json.dumps(plays))
    # Connections on loopback come from 127.0.0.1, and so do Horizon's.
    hosts = {"controller": API, "dashboard": "127.0.0.1"}
    groups = {
        "keystone": "controller",
        "loadbalancer": "controller",
        "horizon": "dashboard",
    }
    inventory = {}
    for group, host in groups.items():
        facts = {
            "hostname": host,
            "processor_vcpus": 2,
            "api": {"ipv4": {"address": hosts[host]}},
        }
        inventory[group] = {"hosts": {host: {"facts": facts}}}
    (ansible / "hosts.yml").write_text(json.dumps(inventory))
    site = {
        "ansible_connection": "local",
        "ansible_python_interpreter": "{{ ansible_playbook_python }}",
        "ansible_become": False,
        "ansible_facts": "{{ facts }}",
        "network_interface": "api",
        "kolla_base_distro": "debian",
        "kolla_internal_vip_address": INTERNAL,
        "kolla_external_vip_address": EXTERNAL,
        "kolla_same_external_internal_vip": False,
    }
    extra = [f"--extra-vars=@{file}" for file in globals_files]
    extra += ["--extra-vars", json.dumps(site | variables)]
    playbook = Path(os.environ["KOLLA"], "bin/ansible-playbook")
    environment = {"ANSIBLE_HOME": str(ansible.parent / "home")}
    return run(
        playbook,
        "-i",
        "hosts.yml",
        "play.yml",
        *extra,
        cwd=ansible,
        env=environment,
        input="",
    )


def haproxy(files, fronts, folder):
    """Starts HAProxy with these config files, and waits until it listens on `fronts`."""
    (folder / "defaults.cfg").write_text(DEFAULTS)
    command = ["haproxy", "-db", "-f", folder / "defaults.cfg", "--", *files]
    process = Process(command, folder / "haproxy.log", unpacked_libraries())
    process.wait_for(
        lambda: all(is_listening(it.port, it.host) for it in fronts), "HAProxy"
    )
    return process
