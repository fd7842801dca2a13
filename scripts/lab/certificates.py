"""A throw-away certificate authority."""

import contextlib
import datetime
import ipaddress
import uuid
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


class Authority:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.key = ec.generate_private_key(ec.SECP256R1())
        self.name = _name(uuid.uuid4().hex)
        usage = x509.KeyUsage(
            False, False, False, False, False, True, False, False, False
        )
        is_ca = x509.BasicConstraints(True, None)
        self.file = self._sign(self.name, self.key, 30, is_ca, usage)

    def issue(self, address: str = "127.0.0.1", days: int = 30) -> dict[str, Path]:
        """`[server.tls]` for a new certificate, which has expired if `days` < 0."""
        key = ec.generate_private_key(ec.SECP256R1())
        name: x509.GeneralName = x509.DNSName(address)
        with contextlib.suppress(ValueError):
            name = x509.IPAddress(ipaddress.ip_address(address))
        names = x509.SubjectAlternativeName([name])
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(
            self.key.public_key()
        )
        cert_file = self._sign(_name("server"), key, days, names, issuer)
        key_file = cert_file.with_suffix(".key")
        form = serialization.PrivateFormat.PKCS8
        key_file.write_bytes(key.private_bytes(PEM, form, serialization.NoEncryption()))
        return {"cert_file": cert_file, "key_file": key_file}

    def _sign(
        self,
        subject: x509.Name,
        key: ec.EllipticCurvePrivateKey,
        days: int,
        *extensions: x509.ExtensionType,
    ) -> Path:
        now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
        builder = x509.CertificateBuilder(
            self.name,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - 10 * day,
            now + days * day,
        )
        own_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        for extension in (*extensions, own_id):
            is_critical = isinstance(extension, x509.BasicConstraints)
            builder = builder.add_extension(extension, is_critical)
        file = self.folder / f"{uuid.uuid4().hex}.pem"
        file.write_bytes(builder.sign(self.key, hashes.SHA256()).public_bytes(PEM))
        return file
