"""A server's TLS identity. Clients pin it by fingerprint, so its names and dates are not checked."""

import ipaddress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_pem_private_key

from cbfs import durable
from cbfs.errors import DecodeError
from cbfs.transport.endpoint import Fingerprint

# Valid whatever the clock says. X.509 reserves the second date to mean "no expiry".
_VALID_FROM = datetime(1970, 1, 1, tzinfo=UTC)
_VALID_UNTIL = datetime(9999, 12, 31, 23, 59, 59, tzinfo=UTC)
_KEY_FORMAT = (Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


@dataclass(frozen=True)
class Certificate:
    certificate_pem: bytes
    key_pem: bytes = field(repr=False)

    @classmethod
    def generate(cls) -> Self:
        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "cbfs")])
        # With these names, an ordinary HTTPS client on the same machine can take it as its trust root.
        local_names = [
            x509.DNSName("localhost"),
            x509.IPAddress(ipaddress.ip_address("127.0.0.1")),
            x509.IPAddress(ipaddress.ip_address("::1")),
        ]
        certificate = (
            x509.CertificateBuilder()
            .subject_name(name)
            .issuer_name(name)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(_VALID_FROM)
            .not_valid_after(_VALID_UNTIL)
            .add_extension(x509.SubjectAlternativeName(local_names), critical=False)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .sign(key, hashes.SHA256())
        )
        return cls(certificate.public_bytes(Encoding.PEM), key.private_bytes(*_KEY_FORMAT))

    @classmethod
    def load_or_create(cls, path: Path) -> Self:
        """A damaged file is an error, because a new certificate would break every client's pin."""
        try:
            stored = path.read_bytes()
        except FileNotFoundError:
            created = cls.generate()
            durable.make_directory(path.parent)
            durable.replace_file(path, created.certificate_pem + created.key_pem)
            return created
        try:
            certificate = x509.load_pem_x509_certificate(stored)
            key = load_pem_private_key(stored, password=None)
            if key.public_key() != certificate.public_key():
                raise ValueError("the key belongs to another certificate")
        except (ValueError, TypeError, UnsupportedAlgorithm) as error:
            raise DecodeError(f"{path} does not hold a certificate and its key; restore it from a backup") from error
        return cls(certificate.public_bytes(Encoding.PEM), key.private_bytes(*_KEY_FORMAT))

    @cached_property
    def fingerprint(self) -> Fingerprint:
        return Fingerprint.of(x509.load_pem_x509_certificate(self.certificate_pem).public_bytes(Encoding.DER))
