"""One real Keystone for each worker, and a new gateway for each test."""

import contextlib
import fcntl
import os
import shutil

import pytest
from lab.certificates import Authority
from lab.cloud import Cloud
from lab.gateway import Gateway, toml
from lab.keystone import Keystone, Site
from lab.mariadb import mariadb_site
from lab.process import exit_on_signals, free_port
from lab.wire import Address
from support.checks import Clock, assert_no_panic, trustgate
from support.scripted import Scripted

exit_on_signals()


@pytest.fixture(scope="session", autouse=True)
def own_binary(tmp_path_factory):
    """A copy, since the install tests build into the same target folder."""
    folder = tmp_path_factory.mktemp("bin")
    os.environ["TRUSTGATE"] = shutil.copy(os.environ["TRUSTGATE"], folder)


@contextlib.contextmanager
def shared_path(name, tmp_path_factory, worker_id):
    """A path that is the same for all workers, and that one of them has at a time."""
    own = tmp_path_factory.getbasetemp()
    shared = own if worker_id == "master" else own.parent
    with open(shared / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield shared / name


@pytest.fixture(scope="session")
def blank_site(tmp_path_factory, worker_id):
    """A site to copy. The first worker that needs it makes it for all."""
    with shared_path("blank-site", tmp_path_factory, worker_id) as data:
        return Site(data) if data.exists() else Site.create(data)


@pytest.fixture(scope="session")
def blank_mariadb(tmp_path_factory, worker_id):
    """The folder of such a site on MariaDB."""
    with shared_path("blank-mariadb", tmp_path_factory, worker_id) as data:
        if not data.exists():
            with mariadb_site(data):
                pass
        return data


@pytest.fixture(scope="session")
def site(blank_site, tmp_path_factory):
    return blank_site.copy_to(tmp_path_factory.mktemp("site"))


@pytest.fixture(scope="session")
def sqlite_keystone(site, tmp_path_factory):
    with Keystone(site, tmp_path_factory.mktemp("keystone")) as server:
        yield server


@pytest.fixture(scope="session")
def authority(tmp_path_factory):
    return Authority(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="session")
def tls_keystone(site, authority, tmp_path_factory):
    """The same cloud over TLS, under /identity."""
    files = authority.issue()
    with Keystone(
        site,
        tmp_path_factory.mktemp("tls-keystone"),
        prefix="/identity",
        address=Address(free_port(), ca_file=authority.file),
        options=[f"--certfile={files['cert_file']}", f"--keyfile={files['key_file']}"],
    ) as server:
        yield server


@pytest.fixture(scope="session")
def sqlite_cloud(sqlite_keystone):
    cloud = Cloud(sqlite_keystone.address)
    cloud.alice_to_bob = cloud.trust(cloud.alice, cloud.bob)
    cloud.bob_to_carol = cloud.trust(cloud.bob, cloud.carol, impersonation=True)
    cloud.admin_to_carol = cloud.trust(cloud.admin, cloud.carol)
    return cloud


@pytest.fixture(scope="session")
def mariadb_keystone(blank_mariadb, tmp_path_factory):
    """Another cloud, on MariaDB and memcached."""
    folder = tmp_path_factory.mktemp("mariadb")
    with (
        mariadb_site(shutil.copytree(blank_mariadb, folder / "site")) as site,
        Keystone(site, folder / "server") as server,
    ):
        yield server


@pytest.fixture(scope="session")
def mariadb_cloud(mariadb_keystone):
    return Cloud(mariadb_keystone.address)


def database_of(request):
    return "mariadb" if request.node.get_closest_marker("mariadb") else "sqlite"


@pytest.fixture
def keystone(request):
    return request.getfixturevalue(f"{database_of(request)}_keystone")


@pytest.fixture
def cloud(request):
    return request.getfixturevalue(f"{database_of(request)}_cloud")


@pytest.fixture
def clock(tmp_path):
    return Clock(tmp_path / "clock")


@pytest.fixture
def cleanup():
    with contextlib.ExitStack() as stack:
        yield stack


@pytest.fixture
def new_upstream(cleanup):
    return lambda *where: cleanup.enter_context(contextlib.closing(Scripted(*where)))


@pytest.fixture
def upstream(new_upstream):
    return new_upstream()


@pytest.fixture
def start(tmp_path, authority, cleanup):
    """Starts a gateway for these backends or URLs. Each keyword is a config section.

    Until its first check a backend is passed over, so that is waited for.
    """

    def start(
        *backends, https=False, host="127.0.0.1", launcher=(), checked=True, **settings
    ):
        urls = [getattr(backend, "url", backend) for backend in backends]
        if https:
            settings["tls"] = authority.issue(host)
        ca_file = authority.file if https else None
        gateway = Gateway(tmp_path, urls, settings, ca_file, host)
        cleanup.callback(assert_no_panic, gateway)
        cleanup.enter_context(gateway.start(launcher))
        if checked:
            gateway.wait_checked()
        return gateway

    return start


@pytest.fixture
def gateway(start, keystone):
    return start(keystone)


@pytest.fixture(params=["self-validation", "service account"])
def either_gateway(request, start, keystone, cloud):
    """Each way to introspect in turn."""
    if request.param == "self-validation":
        return start(keystone)
    return start(keystone, auth=cloud.service.auth_config())


@pytest.fixture
def new_keystone(site, tmp_path_factory, cleanup):
    """Starts another server for the same cloud."""

    def new_keystone(server=Keystone, **options):
        folder = tmp_path_factory.mktemp("server")
        return cleanup.enter_context(server(site, folder, **options))

    return new_keystone


@pytest.fixture
def catalog(cloud, cleanup):
    """Lists an identity endpoint for the length of the test."""

    def catalog(url, interface="public"):
        path = cloud.identity_endpoint(f"{url}/v3", interface)
        cleanup.callback(cloud.call, "DELETE", path, cloud.admin.token)

    return catalog


@pytest.fixture
def check(tmp_path, keystone):
    """Runs `trustgate check` and gives its report. Each keyword is a config section."""

    def check(*flags, encoding="utf-8", newline="\n", **settings):
        settings.setdefault("keystone", {"urls": [keystone.url]})
        file = tmp_path / "trustgate.toml"
        file.write_text(toml(settings), encoding, newline=newline)
        done = trustgate("check", "--config", file, *flags)
        assert done.returncode == ("error: " in done.stdout), done
        return done.stdout

    return check
