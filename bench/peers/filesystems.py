"""Each filesystem under test, as a directory to work in and a way to wait until it is quiet."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from bench.delay import delayed_relays
from bench.home import ScratchHome
from bench.processes import ENVIRONMENT, Command, background, run, wait_until


@dataclass(frozen=True)
class Subject:
    path: Path
    settle: Callable[[], object] = os.sync
    stored_bytes: Callable[[], int] | None = None


@contextmanager
def _served(command: Command, path: Path) -> Iterator[None]:
    path.mkdir()
    with background(command):
        wait_until(path.is_mount)
        try:
            yield
        finally:
            run(["fusermount3", "-uz", path])


@contextmanager
def local_disk(directory: Path) -> Iterator[Subject]:
    yield Subject(directory)


@contextmanager
def gocryptfs(directory: Path) -> Iterator[Subject]:
    cipher, password, path = directory / "cipher", directory / "password", directory / "mount"
    cipher.mkdir()
    password.write_text("bench")
    run(["gocryptfs", "-init", "-q", "-passfile", password, cipher])
    with _served(["gocryptfs", "-fg", "-q", "-passfile", password, cipher, path], path):
        yield Subject(path)


@contextmanager
def juicefs(directory: Path, tools: Path) -> Iterator[Subject]:
    program, metadata, path = tools / "bin/juicefs", f"sqlite3://{directory}/metadata.db", directory / "mount"
    protection = serialization.BestAvailableEncryption(ENVIRONMENT["JFS_RSA_PASSPHRASE"].encode())
    key = rsa.generate_private_key(65537, 2048)
    (directory / "key.pem").write_bytes(
        key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL, protection)
    )
    storage = ["--storage", "file", "--bucket", f"{directory}/objects/", "--encrypt-rsa-key", f"{directory}/key.pem"]
    run([program, "--no-agent", "format", *storage, metadata, "bench"])
    options = ["--writeback", "--no-usage-report", "--backup-meta", "0", "--cache-dir", f"{directory}/cache"]

    def settle() -> None:
        wait_until(lambda: not any(entry.is_file() for entry in (directory / "cache").glob("*/rawstaging/**/*")), 600)
        os.sync()

    with _served([program, "--no-agent", "mount", *options, metadata, path], path):
        yield Subject(path, settle)


@contextmanager
def cbfs(directory: Path, delay: float = 0, sync_interval: str = "5s") -> Iterator[Subject]:
    """`delay` is added to every round trip to every relay."""
    path = directory / "mount"
    with ScratchHome.open(directory) as home, delayed_relays(home, 6 if delay else 0, delay):
        home.run("mount", path, "--sync-interval", sync_interval)
        try:
            yield Subject(path, lambda: (home.run("commit"), os.sync()), home.stored_bytes)
        finally:
            home.run("unmount", path, "--force")
