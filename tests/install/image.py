"""The container image. scripts/test-install builds it and runs this."""

import json
import os
import signal
from pathlib import Path

from lab.gateway import toml
from lab.process import Process, free_port, is_listening
from lab.wire import Address
from support.checks import run

IMAGE = "localhost/trustgate"


def buildah(*arguments):
    done = run("buildah", *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_the_image_serves_as_pid_1_on_a_read_only_root(
    tls_keystone, keystone, cloud, tmp_path, cleanup
):
    config = json.loads(buildah("inspect", IMAGE))["OCIv1"]["config"]
    container = buildah("from", IMAGE)
    cleanup.callback(buildah, "rm", container)
    root = Path(buildah("mount", container))
    size = sum(file.stat().st_size for file in root.rglob("*"))
    print(f"the image holds {size / 1e6:.1f} MB")
    assert size < 20e6

    # What a container engine would mount. The https URL loads the image's CA roots.
    gateway = Address(free_port())
    urls = [keystone.url.replace("127.0.0.1", "keystone.test"), tls_keystone.url]
    settings = {
        "server": {"listen": gateway.authority},
        "keystone": {"urls": urls},
        "auth": {"from_env": True},
    }
    (root / "etc/trustgate").mkdir()
    (root / "etc/trustgate/trustgate.toml").write_text(toml(settings))
    (root / "etc/hosts").write_text("127.0.0.1 keystone.test\n")
    account = cloud.service.auth_config()
    variables = [f"OS_{key.upper()}={value}" for key, value in account.items()]
    read_only = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"'
    command = [
        *["unshare", "--mount", "--pid", "--kill-child", "sh", "-c", read_only, root],
        *["env", "-i", *variables, "/usr/sbin/chroot", f"--userspec={config['User']}"],
        *[root, *config["Entrypoint"], *config["Cmd"]],
    ]
    process = cleanup.enter_context(Process(command, tmp_path / "log"))
    process.wait_for(lambda: is_listening(gateway.port), "the gateway")
    assert gateway.get(cloud.bob.as_trustor, cloud.bob.token).status == 200
    assert gateway.get(cloud.bob.as_trustor, cloud.admin.token).status == 403

    pid = process.members()[1]
    status = dict(
        line.split(":") for line in Path(f"/proc/{pid}/status").read_text().splitlines()
    )
    assert (status["NSpid"].split()[-1], status["Uid"].split()[0]) == ("1", "65532")
    assert os.statvfs(f"/proc/{pid}/root").f_flag & os.ST_RDONLY
    os.kill(pid, signal.SIGTERM)
    assert process.child.wait(20) == 0
    assert "not from a known CA" in process.log.read_text()
    assert '"stopped"' in process.log.read_text()
