"""Copies keys and checkpoints between a ledger's servers, which authenticate by a password from the beacon key."""

import hmac
import json
import logging
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import trio

from cbfs import tags
from cbfs.chain.https import Locator, PinnedHttps
from cbfs.codec import Format
from cbfs.crypto.keys import SecretKey
from cbfs.durable import make_directory, replace_file
from cbfs.errors import AuthError, CbfsError, UnavailableError
from cbfs.tasks import task_group
from cbfs.transport.endpoint import Endpoint
from ledger import beacon
from ledger.node import GENESIS_FILE, LedgerNode, OutdatedError

log = logging.getLogger(__name__)
CERTIFICATE_FILE = "tls.pem"
HEADER = "X-Cbfs-Replica"
PATHS = FILES_PATH, CHECKPOINT_PATH, STATE_PATH = "/replica/files", "/replica/checkpoint", "/replica/state"


@dataclass(frozen=True, slots=True, repr=False)
class ServerFiles:
    beacon_key: bytes
    certificate: bytes
    genesis: bytes


FILES = Format[ServerFiles](ServerFiles)
FILE_NAMES = (beacon.KEY_FILE, CERTIFICATE_FILE, GENESIS_FILE)


def read_files(directory: Path) -> ServerFiles:
    return ServerFiles(*((directory / name).read_bytes() for name in FILE_NAMES))


def password(directory: Path) -> SecretKey:
    return SecretKey(hmac.digest((directory / beacon.KEY_FILE).read_bytes(), tags.LEDGER_REPLICA, "sha256"))


def check_password(directory: Path, offered: str) -> None:
    if not hmac.compare_digest(offered.encode(errors="replace"), password(directory).hex().encode()):
        raise AuthError("that is for the ledger's own servers")


async def fetch_files(directory: Path, peers: Sequence[Endpoint], secret: SecretKey) -> None:
    """The genesis is written last, so that a directory which has it has the rest."""
    async with PinnedHttps.open(lambda: peers) as https:
        files = FILES.load(await https.send("GET", FILES_PATH, {HEADER: secret.hex()}, b""))
    make_directory(directory)
    for name, content in zip(FILE_NAMES, (files.beacon_key, files.certificate, files.genesis), strict=True):
        replace_file(directory / name, content)


async def fetch_checkpoint(node: LedgerNode, directory: Path, peers: Locator) -> None:
    """Restores the first checkpoint that a peer gives. A server that is itself behind refuses to give one."""
    for peer in peers():
        try:
            with tempfile.TemporaryFile(dir=directory) as file:
                async with PinnedHttps.open(list) as https:
                    await https.download(peer, CHECKPOINT_PATH, {HEADER: password(directory).hex()}, file)
                file.seek(0)
                await trio.to_thread.run_sync(node.restore_checkpoint, file)
        except OutdatedError:
            raise
        except CbfsError as error:
            log.info("no checkpoint from %s: %s", peer.address, error)
        else:
            log.info("took the checkpoint of %s, at entry %d", peer.address, node.position.index)
            return
    raise UnavailableError(
        "this server is behind the log, and no other can give it a checkpoint; start one that is not"
    )


async def compare_servers(directory: Path, servers: Sequence[Endpoint]) -> list[dict[str, Any]]:
    """Returns each server's state hash. All are asked at once, or on a busy ledger their indices would differ."""
    rows: list[dict[str, Any]] = [{"address": endpoint.address} for endpoint in servers]

    async def ask(endpoint: Endpoint, row: dict[str, Any]) -> None:
        try:
            async with PinnedHttps.open(partial(list, [endpoint])) as https:
                row |= json.loads(await https.send("GET", STATE_PATH, {HEADER: password(directory).hex()}, b""))
        except CbfsError as error:
            row["problem"] = str(error)

    async with task_group() as nursery:
        for endpoint, row in zip(servers, rows, strict=True):
            nursery.start_soon(ask, endpoint, row)
    return rows
