"""An audit file that cannot grow. The limit on a file's size stands in for a full disk."""

import json
import resource

import pytest
from lab.gateway import RECORDING
from lab.process import wait_until
from support.audit import events_in
from support.checks import flood, stop, trustgate
from support.scripted import token_body

# Standard error goes through a pipe, so that the limit applies only to the audit file.
THROUGH_A_PIPE = ["bash", "-c", 'exec "$@" 2> >(cat >&2)', "-"]
UNLIMITED = resource.RLIM_INFINITY


@pytest.fixture
def file(tmp_path):
    return tmp_path / "audit.log"


def limit_size(gateway, size):
    resource.prlimit(
        gateway.process.child.pid, resource.RLIMIT_FSIZE, (size, UNLIMITED)
    )


@pytest.fixture
def full(start, file):
    """Starts a gateway whose audit file has no room for another event."""

    def full(backend, **settings):
        settings |= RECORDING | {"audit_log": {"file": file}}
        gateway = start(backend, launcher=THROUGH_A_PIPE, **settings)
        wait_until(lambda: len(events_in(file)) >= 2, "the first events")
        limit_size(gateway, file.stat().st_size + 10)
        gateway.reload()
        assert "too large" in gateway.logged(message="cannot write the log")["detail"]
        return gateway

    return full


def test_a_user_who_has_filled_the_disk_can_be_disabled(full, keystone, cloud):
    gateway, user = full(keystone, takeover={"mode": "enforce"}), cloud.user()
    path, body = f"/v3/users/{user.id}", {"user": {"enabled": False}}
    assert gateway.request("PATCH", path, cloud.admin.token, body=body).status == 200
    login = gateway.request("POST", "/v3/auth/tokens", body=user.login_body())
    assert login.status == 401


def test_a_member_cannot_displace_a_grant_of_admin(full, upstream, file):
    member = {"id": "x" * 500, "name": "x" * 500, "domain": {"name": "d"}}
    upstream.on["validate"] = lambda call: call.reply(
        200, {"token": token_body()["token"] | {"user": member}}
    )
    upstream.on["other"] = lambda call: call.reply(403)
    gateway = full(upstream)
    # The refused grants of a member are no sensitive events.
    grant = f"/v3/system/users/{'u' * 64}/roles/{'r' * 64}"
    assert flood(gateway, grant, [("X-Auth-Token", "t")], 2600, "PUT") == {403}
    assert gateway.metric("log_lines_dropped_total") > 0

    upstream.on["other"] = lambda call: call.reply(204)
    assert gateway.request("PUT", grant, "t").status == 204
    limit_size(gateway, UNLIMITED)
    gateway.logged(message="the log is writable again")
    stop(gateway)

    done = trustgate("report", "events", "--sensitive", "--format=json", file)
    assert done.returncode == 3
    assert "changed" in [row["outcome"] for row in json.loads(done.stdout)]
    assert "had to drop them: cannot write to the file: File too large" in done.stderr


def test_a_stop_says_how_many_events_are_lost(full, upstream, file):
    gateway = full(upstream, server={"drain_delay": "0s"})
    for _ in range(50):
        gateway.request("POST", "/v3/auth/tokens", body={})
    stop(gateway)
    line = gateway.logged(message="stopping with events that the audit file lacks")
    # The reload and the stop have an event too.
    assert (line["count"], "too large" in line["detail"]) == (52, True)


def test_the_gateway_starts_with_a_file_that_is_at_the_limit(start, upstream, file):
    file.write_text("\n" * 1024 * 1024)
    launcher = ["prlimit", "--fsize=1048576"]
    gateway = start(upstream, launcher=launcher, audit_log={"file": file})
    gateway.logged(message="cannot write the log")
    assert gateway.get("/").status == 200
