import hashlib
import ssl
import subprocess
import sys

import pytest

from cbfs import codec
from cbfs.errors import DecodeError
from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import Endpoint, Fingerprint


def test_the_fingerprint_is_the_sha256_of_the_der_form():
    certificate = Certificate.generate()
    der = ssl.PEM_cert_to_DER_cert(certificate.certificate_pem.decode())
    assert certificate.fingerprint == hashlib.sha256(der).digest()


def test_the_key_is_not_printed():
    assert "PRIVATE" not in repr(Certificate.generate())


def test_a_certificate_is_created_once_in_a_private_file_that_openssl_reads(tmp_path):
    path = tmp_path / "new" / "tls.pem"
    assert Certificate.load_or_create(path) == Certificate.load_or_create(path)
    assert path.stat().st_mode & 0o777 == 0o600
    ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(path)


@pytest.mark.parametrize("damage", ["empty", "no key", "another key"])
def test_a_damaged_file_is_reported_and_kept(tmp_path, damage):
    pem = Certificate.generate().certificate_pem
    content = {"empty": b"", "no key": pem, "another key": pem + Certificate.generate().key_pem}[damage]
    path = tmp_path / "tls.pem"
    path.write_bytes(content)
    with pytest.raises(DecodeError, match=r"tls\.pem"):
        Certificate.load_or_create(path)
    assert path.read_bytes() == content


@pytest.mark.parametrize(("host", "address"), [("127.0.0.1", "127.0.0.1:7"), ("::1", "[::1]:7")])
def test_an_endpoint_prints_and_encodes(host, address):
    endpoint = Endpoint(host, 7, Fingerprint.random())
    assert endpoint.address == address
    assert codec.decode(Endpoint, codec.encode(endpoint)) == endpoint


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("endpoint", {"trio", "cryptography"}),
        ("client", {"qh3", "aioquic", "cryptography"}),
        ("engines.qh3", {"aioquic"}),
    ],
)
def test_modules_import_only_what_they_need(module, unwanted):
    script = f"import sys, cbfs.transport.{module}; print(*sys.modules)"
    assert not unwanted & set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
