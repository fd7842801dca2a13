"""Certificates and keys as people have them: each works, or the message names the cause."""

import os
import shlex
import socket

import pytest
from lab.process import Process, free_port, is_listening, need, unpacked_libraries
from lab.servers import load_modules
from lab.wire import Address
from support.checks import run

BOM = b"\xef\xbb\xbf"
P256 = "ec -pkeyopt ec_paramgen_curve:P-256"
NAMED = "-addext subjectAltName=IP:127.0.0.1"
NO_CA = "-addext basicConstraints=CA:FALSE"
SAVED = {
    "byte-order mark": lambda pem: BOM + pem,
    "two marked files joined": lambda pem: (BOM + pem) * 2,
    "Windows": lambda pem: pem.replace(b"\n", b"\r\n"),
    "UTF-16": lambda pem: pem.decode().encode("utf-16"),
    "bag attributes": lambda pem: b"Bag Attributes\n  name: caf\xe9\n" + pem,
    "pasted": lambda pem: b"  " + pem.replace(b"\n", b" \t\n  "),
    "joined without a line end": lambda pem: pem.strip() * 2,
    "old label": lambda pem: pem.replace(b" CERTIFICATE", b" X509 CERTIFICATE"),
}


@pytest.fixture
def openssl(tmp_path):
    need("openssl")

    def openssl(words):
        done = run("openssl", *shlex.split(words), cwd=tmp_path)
        assert done.returncode == 0, done.stderr

    return openssl


@pytest.fixture
def self_signed(openssl, tmp_path):
    def self_signed(key=P256, options=f"{NAMED} {NO_CA}", is_v1=False):
        new = f"req -newkey {key} -nodes -keyout key.pem -subj /CN=k"
        if is_v1:
            openssl(f"{new} -out request.pem")
            openssl("x509 -req -in request.pem -key key.pem -out cert.pem")
        else:
            openssl(f"{new} -x509 -out cert.pem {options}")
        return {"cert_file": tmp_path / "cert.pem", "key_file": tmp_path / "key.pem"}

    return self_signed


@pytest.mark.parametrize("form", SAVED)
def test_a_pem_file_works_in_each_place(start, tls_keystone, authority, tmp_path, form):
    files = {**authority.issue(), "ca_file": authority.file}
    for key, file in files.items():
        files[key] = tmp_path / key
        files[key].write_bytes(SAVED[form](file.read_bytes()))
    ca_file = files.pop("ca_file")
    gateway = start(tls_keystone, tls=files, keystone={"ca_file": ca_file})
    assert (
        Address(gateway.port, ca_file=authority.file).get("/identity/v3").status == 200
    )


def test_one_file_may_hold_the_key_and_the_certificates(check, tls_keystone, authority):
    files = authority.issue()
    both = files["cert_file"]
    parts = (files["key_file"], files["cert_file"], authority.file)
    both.write_bytes(b"".join(part.read_bytes() for part in parts))
    keystone = {"urls": [tls_keystone.url], "ca_file": both}
    assert "error" not in check(tls=dict.fromkeys(files, both), keystone=keystone)


@pytest.mark.parametrize(
    ("key", "command", "cause"),
    [
        ("key_file", "pkey -in key.pem -aes128 -passout pass:x", "passphrase"),
        ("key_file", "ec -in key.pem -aes128 -passout pass:x", "passphrase"),
        ("key_file", "pkey -in key.pem -outform der", "binary"),
        ("key_file", "genpkey -algorithm ed448", "Ed448"),
        ("key_file", "genrsa -traditional", "does not match"),
        ("cert_file", "x509 -in cert.pem -outform der", "binary"),
        ("cert_file", "x509 -in cert.pem -trustout", "TRUSTED"),
        ("cert_file", "crl2pkcs7 -nocrl -certfile cert.pem", "PKCS #7"),
        ("cert_file", "req -new -key key.pem -subj /CN=k", "signing request"),
    ],
)
def test_a_file_that_cannot_work_has_its_cause_named(
    check, self_signed, openssl, tmp_path, key, command, cause
):
    files = self_signed()
    openssl(f"{command} -out converted")
    assert cause in check(tls={**files, key: tmp_path / "converted"})


def test_a_chain_in_the_wrong_order_is_named(check, authority):
    files = authority.issue()
    chain = files["cert_file"]
    chain.write_bytes(authority.file.read_bytes() + chain.read_bytes())
    assert "must come first" in check(tls=files)


@pytest.mark.parametrize("key", ["rsa:2048", "ed25519", P256])
def test_the_listener_takes_a_v1_certificate(check, self_signed, key):
    assert "error" not in check(tls=self_signed(key, is_v1=True))


@pytest.mark.parametrize(
    ("certificate", "server", "cause"),
    [
        ({"options": NAMED}, "", "CA:FALSE"),
        ({"is_v1": True}, "", "X.509 v1"),
        ({"key": "ed448"}, "", "Ed448"),
        ({"options": NO_CA}, "", "tls_server_name"),
        (
            {"options": f"{NAMED} {NO_CA} -addext extendedKeyUsage=clientAuth"},
            "",
            "serverAuth",
        ),
        ({"key": "rsa:2048"}, "-tls1_2 -cipher AES128-SHA", "cipher"),
        ({}, "-tls1_2 -Verify 1", "client certificate"),
        ({}, "-tls1_3 -Verify 1", "client certificate"),
    ],
)
def test_a_backends_tls_problem_has_its_cause_named(
    check, self_signed, tmp_path, cleanup, certificate, server, cause
):
    files, port = self_signed(**certificate), free_port()
    command = (
        f"openssl s_server -www -accept 127.0.0.1:{port} -cert cert.pem -key key.pem"
    )
    command = shlex.split(f"{command} {server}")
    process = Process(command, tmp_path / "server.log", unpacked_libraries())
    cleanup.enter_context(process).wait_for(lambda: is_listening(port), "OpenSSL")
    urls = [f"https://127.0.0.1:{port}"]
    report = check(keystone={"urls": urls, "ca_file": files["cert_file"]})
    assert cause in report
    assert "ca_file" not in report and "firewall" not in report


@pytest.mark.parametrize("key", ["ec -pkeyopt ec_paramgen_curve:P-521", "rsa:4608"])
def test_a_large_key_works_on_both_sides(start, upstream, self_signed, key):
    files = self_signed(key)
    inner = start(upstream, tls=files)
    assert Address(inner.port, ca_file=files["cert_file"]).get("/").status == 200
    outer = start(
        f"https://{inner.authority}", keystone={"ca_file": files["cert_file"]}
    )
    assert outer.get("/").status == 200


def test_both_sides_agree_on_a_post_quantum_key(start, upstream, authority):
    listener = start(upstream, https=True)
    with socket.create_server(("127.0.0.1", free_port())) as tap:
        tap.settimeout(20)
        url = f"https://127.0.0.1:{tap.getsockname()[1]}"
        start(url, keystone={"ca_file": authority.file})
        with tap.accept()[0] as client, Address(listener.port).connect() as server:
            server.sendall(client.recv(65536))
            hello = server.recv(65536)
    # The key_share extension, with 1,120 bytes for X25519MLKEM768.
    assert bytes.fromhex("0033 0464 11ec 0460") in hello[:200]


def test_the_wrong_scheme_is_named(check, keystone, tls_keystone, authority):
    for url, remedy in [
        (keystone.url.replace("http:", "https:"), "Use http://"),
        (tls_keystone.url.replace("https:", "http:"), "use https://"),
    ]:
        assert remedy in check(keystone={"urls": [url], "ca_file": authority.file})


APACHE = """\
ServerName localhost
Listen 127.0.0.1:{port}
PidFile {folder}/apache.pid
DefaultRuntimeDir {folder}
ErrorLog {folder}/apache.log
User #{user}
Group #{user}
"""
VIRTUAL_HOST = """\
<VirtualHost *:{port}>
ServerName {name}
SSLEngine on
SSLCertificateFile {folder}/{name}.pem
SSLCertificateKeyFile {folder}/{name}.key
ProxyPass / {keystone}/
</VirtualHost>
"""


def test_tls_server_name_picks_apaches_virtual_host(
    start, keystone, cloud, openssl, tmp_path, cleanup
):
    need("apache")
    port, names = free_port(), ["localhost", "id.example"]
    modules = ["mpm_event", "authz_core", "ssl", "proxy", "proxy_http"]
    text = load_modules(modules)
    values = {"port": port, "folder": tmp_path, "keystone": keystone.url}
    text += APACHE.format(user=os.getuid() or 65534, **values)
    for name in names:
        files = f"-keyout {name}.key -out {name}.pem"
        extensions = f"{NO_CA} -addext subjectAltName=DNS:{name}"
        openssl(
            f"req -x509 -newkey {P256} -nodes -subj /CN={name} {files} {extensions}"
        )
        text += VIRTUAL_HOST.format(name=name, **values)
    config, ca_file = tmp_path / "apache.conf", tmp_path / "both.pem"
    config.write_text(text)
    ca_file.write_text("".join((tmp_path / f"{n}.pem").read_text() for n in names))
    command = ["apache2", "-DFOREGROUND", "-d", tmp_path, "-f", config]
    apache = Process(command, tmp_path / "apache.log", unpacked_libraries())
    cleanup.enter_context(apache).wait_for(lambda: is_listening(port), "Apache")

    for settings, status in [({}, 421), ({"tls_server_name": "id.example"}, 200)]:
        gateway = start(
            f"https://localhost:{port}", keystone={"ca_file": ca_file, **settings}
        )
        gateway.wait_ready()
        host = {"Host": "id.example"}
        reply = gateway.get(cloud.bob.as_trustor, cloud.bob.token, headers=host)
        assert reply.status == status
