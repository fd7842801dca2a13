"""Changed TLS files are taken up without a signal, and bad ones are not."""

import shutil
import time

import pytest
from lab.certificates import Authority
from lab.gateway import toml
from lab.process import wait_until
from lab.wire import Address
from support.checks import faster_clock, presents, trustgate
from support.scripted import THEIRS


def test_a_swapped_link_is_taken_up_and_a_bad_pair_is_not(
    start, upstream, authority, tmp_path
):
    def mount(name, files):
        """As Kubernetes does."""
        (tmp_path / name).mkdir()
        for key, file in files.items():
            shutil.copy(file, tmp_path / name / key)
        (tmp_path / "next").symlink_to(name)
        (tmp_path / "next").rename(tmp_path / "data")

    first, second = authority.issue(), authority.issue(days=60)
    mount("1", first)
    tls = {key: tmp_path / "data" / key for key in first}
    gateway = start(upstream, tls=tls, launcher=faster_clock(10))
    front = Address(gateway.port, ca_file=authority.file)
    # libfaketime can stall the log's thread after the start-up lines. An audit event wakes it.
    assert front.get(THEIRS, "t").status == 403
    mount("2", {**second, "key_file": first["key_file"]})
    assert "does not match" in gateway.logged(level="ERROR")["detail"]
    # The gateway reads the files four more times.
    time.sleep(2)
    assert presents(front, first) and gateway.metric("tls_files_usable") == 0

    mount("3", second)
    gateway.logged(message="changed TLS files are in use", files="server.tls")
    assert presents(front, second) and gateway.metric("tls_files_usable") == 1
    assert (
        gateway.metric("certificate_expiry_timestamp_seconds")
        > time.time() + 59 * 86400
    )
    assert len(gateway.lines(level="ERROR")) == 1


@pytest.mark.parametrize("way", ["by itself", "SIGHUP", "SIGHUP and another file"])
def test_a_changed_ca_file_is_taken_up(start, tls_keystone, authority, tmp_path, way):
    ca_file, stranger = tmp_path / "ca.pem", Authority(tmp_path).file
    shutil.copy(stranger, ca_file)
    gateway = start(tls_keystone, keystone={"ca_file": ca_file})
    assert gateway.get("/identity/v3").status == 503
    # Taking the CA away again must also end the sessions that it verified.
    for source, status in [(authority.file, 200), (stranger, 503)]:
        if "another" in way:
            gateway.configure({"keystone": {"ca_file": source}})
        else:
            shutil.copy(source, ca_file)
        if "SIGHUP" in way:
            gateway.reload()
            assert gateway.get("/identity/v3").status == status
        wait_until(
            lambda s=status: gateway.get("/identity/v3").status == s, "the new CA"
        )
    assert gateway.lines(message="a change in this section needs a restart") == []


def test_a_ca_file_that_vanishes_leaves_the_old_cas(
    start, tls_keystone, authority, tmp_path
):
    ca_file = tmp_path / "ca.pem"
    shutil.copy(authority.file, ca_file)
    gateway = start(tls_keystone, keystone={"ca_file": ca_file})
    ca_file.unlink()
    gateway.logged(level="ERROR", files="keystone.ca_file")
    assert gateway.get("/identity/v3").status == 200


def test_an_offline_check_fails_where_a_reload_would(upstream, authority, tmp_path):
    file, pair = tmp_path / "trustgate.toml", authority.issue()
    for settings, status in [
        ({"tls": pair}, 0),
        ({"tls": {**pair, "key_file": authority.issue()["key_file"]}}, 1),
        ({"policy": {"mode": "sometimes"}}, 1),
    ]:
        file.write_text(toml({"keystone": {"urls": [upstream.url]}, **settings}))
        assert trustgate("check", "--offline", "-c", file).returncode == status
    assert upstream.requests == []
