"""A real etcd cluster on loopback, gone when its `with` block ends."""

import ipaddress
import shutil
import signal
import socket
import subprocess
from contextlib import ExitStack, closing
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from bench.etcd import member_command
from cbfs.errors import UnavailableError
from ledger.log.gateway import EtcdSettings, Gateway
from tests.support.waiting import wait_until


def write_certificates(directory):
    """Writes ca.pem, and server.pem and client.pem, which it signs. Each has a .key beside it."""
    directory.mkdir(parents=True, exist_ok=True)
    keys = {role: ec.generate_private_key(ec.SECP256R1()) for role in ("ca", "server", "client")}
    names = {role: x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, role)]) for role in keys}
    loopback = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    now = datetime.now(UTC)
    for role, key in keys.items():
        certificate = (
            x509.CertificateBuilder(names["ca"], names[role], key.public_key(), x509.random_serial_number())
            .not_valid_before(now - timedelta(days=1))
            .not_valid_after(now + timedelta(days=1))
            .add_extension(x509.BasicConstraints(ca=role == "ca", path_length=None), critical=True)
            .add_extension(loopback, critical=False)
            .sign(keys["ca"], hashes.SHA256())
        )
        (directory / f"{role}.pem").write_bytes(certificate.public_bytes(Encoding.PEM))
        (directory / f"{role}.key").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))


def _free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


class Etcd:
    """`settings` reaches it, with a client certificate if `tls`. `options` are added to each member's command."""

    def __init__(self, directory, members=1, *, tls=False, options=()):
        self.directory = directory
        self._options = list(options)
        self._processes = {}
        ports = _free_ports(2 * members)
        self.urls = tuple(f"{'https' if tls else 'http'}://127.0.0.1:{port}" for port in ports[:members])
        self._peer_urls = [f"http://127.0.0.1:{port}" for port in ports[members:]]
        self._files = [directory / name for name in ("ca.pem", "client.pem", "client.key")] if tls else []
        self.settings = EtcdSettings(self.urls, *self._files)
        directory.mkdir(parents=True, exist_ok=True)
        if tls:
            write_certificates(directory)
            self._options += [
                "--client-cert-auth",
                f"--trusted-ca-file={directory / 'ca.pem'}",
                f"--cert-file={directory / 'server.pem'}",
                f"--key-file={directory / 'server.key'}",
            ]

    def __enter__(self):
        try:
            self._start_all()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *failure):
        for member in list(self._processes):
            self.kill(member)

    def start(self, member):
        """Returns once the member serves, or at once if too few are running for that."""
        self._spawn(member)
        if 2 * len(self._processes) > len(self.urls):
            self._wait_for(member)

    def kill(self, member):
        process = self._processes.pop(member)
        process.kill()
        process.wait()

    def freeze(self, member):
        self._processes[member].send_signal(signal.SIGSTOP)

    def thaw(self, member):
        self._processes[member].send_signal(signal.SIGCONT)

    def wipe(self):
        """Starts again at the same addresses with no data."""
        self.__exit__()
        for member in range(len(self.urls)):
            shutil.rmtree(self.directory / f"member{member}")
        self._start_all()

    def call(self, method, request, member=0):
        with closing(Gateway(EtcdSettings((self.urls[member],), *self._files))) as gateway:
            return gateway.call(method, request).body

    def leader(self):
        def leaders():
            statuses = {member: self.call("maintenance/status", {}, member) for member in self._processes}
            return [member for member, said in statuses.items() if said.get("leader") == said["header"]["member_id"]]

        return wait_until(leaders)[0]

    def _start_all(self):
        for member in range(len(self.urls)):
            self._spawn(member)
        for member in range(len(self.urls)):
            self._wait_for(member)

    def _spawn(self, member):
        assert member not in self._processes
        command = [
            *member_command(member, self.directory / f"member{member}", self.urls[member], self._peer_urls),
            "--heartbeat-interval=30",
            "--election-timeout=300",
            *self._options,
        ]
        with (self.directory / f"member{member}.log").open("ab") as log:
            # An empty environment keeps out ETCD_* settings and proxies.
            self._processes[member] = subprocess.Popen(command, stdout=log, stderr=log, env={})

    def _wait_for(self, member):
        def serves():
            for each, process in self._processes.items():
                log = self.directory / f"member{each}.log"
                assert process.poll() is None, (
                    f"member {each} ended with {process.returncode}: {log.read_text()[-2000:]}"
                )
            try:
                return self.call("kv/range", {"key": "AA=="}, member)
            except UnavailableError:
                return False

        wait_until(serves)
