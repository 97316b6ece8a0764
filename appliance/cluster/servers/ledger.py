"""A ledger's directory: creating it, choosing its log, and serving it."""

import secrets
import socket
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, closing
from functools import partial
from pathlib import Path

import trio

from appliance.cluster.invitations import Invitation, ServerPassword
from appliance.cluster.servers.foreground import Started, run_service
from appliance.cluster.servers.member import locking_directory
from appliance.cluster.settings.configuration import Configuration
from cbfs.auth.delegation import Network
from cbfs.chain.client import LedgerClient
from cbfs.chain.parameters import Parameters
from cbfs.codec import Format
from cbfs.crypto.wallet import Wallet
from cbfs.durable import make_directory, replace_file
from cbfs.errors import ConflictError, IntegrityError, InvalidError, NotFoundError, UnavailableError
from cbfs.home.connection import keep_ledgers_current, ledgers_of, save_connection
from cbfs.home.layout import Home
from cbfs.metrics import Sample
from cbfs.tasks import background_tasks
from cbfs.text import printable
from cbfs.transport.certificate import Certificate
from cbfs.transport.endpoint import Endpoint
from ledger import replication
from ledger.genesis import Genesis
from ledger.http import server
from ledger.log.etcd import EtcdLog, EtcdSettings
from ledger.node import GENESIS_FILE, LedgerNode
from ledger.upkeep import run_upkeep

OPERATOR_FILE = "operator.key"
OPERATOR_KEY = Format[Wallet](Wallet)
_SUPPLY = 10**18
_ETCD_MARK = "uses-etcd"


def create(directory: Path, key_file: Path, name: str, parameters: Parameters) -> None:
    """The genesis is written last, so a half-made ledger is made again."""
    if (directory / GENESIS_FILE).exists():
        raise ConflictError(f"{printable(directory)} has a ledger already")
    operator = Wallet.random()
    make_directory(directory)
    # A failed join may have left this.
    (directory / _ETCD_MARK).unlink(missing_ok=True)
    replace_file(key_file, OPERATOR_KEY.dump(operator))
    Genesis(Network(secrets.randbits(48), name), parameters, {operator.address: _SUPPLY}).save(directory / GENESIS_FILE)


def etcd_of(configuration: Configuration) -> EtcdSettings | None:
    tls = configuration.etcd_ca, configuration.etcd_cert, configuration.etcd_key
    return EtcdSettings(configuration.etcd, *tls) if configuration.etcd else None


def _require_ledger(directory: Path) -> None:
    if not (directory / GENESIS_FILE).exists():
        raise NotFoundError(f"{printable(directory)} has no ledger; run `cbfs ledger init`, or give --join")


def _etcd_log(directory: Path, etcd: EtcdSettings) -> EtcdLog:
    _require_ledger(directory)
    return EtcdLog(etcd, str(Genesis.parse((directory / GENESIS_FILE).read_bytes()).network.chain_id))


def move_to_etcd(directory: Path, etcd: EtcdSettings) -> int:
    """No server may be running here. The log in etcd starts at this state's index, which is returned."""
    is_shared = (directory / _ETCD_MARK).exists()
    with closing(_etcd_log(directory, etcd)) as log:
        if not is_shared:
            # Opening it applies any entry that a crash left in the local log alone.
            with LedgerNode.open(directory):
                pass
        with LedgerNode.open(directory, log=_etcd_log(directory, etcd)) as node:
            index = node.position.index
        if not log.begin_at(index) and not is_shared and log.length() != index:
            raise ConflictError("that etcd has this ledger's log already, at another entry; use an empty one")
    replace_file(directory / _ETCD_MARK, b"")
    return index


@asynccontextmanager
async def running(
    directory: Path,
    listener: socket.socket,
    host: str,
    etcd: EtcdSettings | None,
    home: Home,
    uptime: Callable[[], float] | None = None,
) -> AsyncIterator[tuple[LedgerNode, Endpoint]]:
    """Enters once the server has caught up with the log. `home` is where it keeps its own address and the others'."""
    _require_ledger(directory)
    if (directory / _ETCD_MARK).exists() != (etcd is not None):
        advice = "run `cbfs ledger use-etcd` to move it" if etcd else "set `etcd`"
        raise InvalidError(f"the log of {printable(directory)} is {'not ' * bool(etcd)}in etcd; {advice}")
    certificate = Certificate.load_or_create(directory / server.CERTIFICATE_FILE)
    log = _etcd_log(directory, etcd) if etcd else None
    endpoint = Endpoint(host, listener.getsockname()[1], certificate.fingerprint)
    with LedgerNode.open(directory, uptime=uptime, log=log) as node:
        known = ledgers_of(home) if log and home.connection_file.exists() else []
        others = [each for each in known if each != endpoint]
        save_connection(home, node.genesis.network, [endpoint, *others])
        if log:
            await _catch_up(node, log, directory, others)
        async with background_tasks() as nursery:
            await nursery.start(server.serve, node, listener, directory)
            nursery.start_soon(run_upkeep, node, directory, endpoint, partial(ledgers_of, home))
            yield node, endpoint


async def _catch_up(node: LedgerNode, log: EtcdLog, directory: Path, others: list[Endpoint]) -> None:
    length = await trio.to_thread.run_sync(log.length)
    if node.position.index > length:
        raise IntegrityError(
            "this server is ahead of the log in etcd; give it an empty etcd with `cbfs ledger use-etcd`"
        )
    try:
        await trio.to_thread.run_sync(node.refresh)
    except UnavailableError:
        if not node.is_behind:
            raise
    if node.position.index < length:
        await replication.fetch_checkpoint(node, directory, lambda: others)
        await trio.to_thread.run_sync(node.refresh)


def _join(directory: Path, text: str) -> None:
    invitation = Invitation.parse(text)
    if not isinstance(invitation.gift, ServerPassword):
        raise InvalidError("that string is not for a ledger server; `cbfs ledger invite --server` prints one")
    save_connection(Home(directory), invitation.network, invitation.ledgers)
    replace_file(directory / _ETCD_MARK, b"")
    trio.run(replication.fetch_files, directory, invitation.ledgers, invitation.gift.secret)


def server_invitation(directory: Path, home: Home, network: Network) -> Invitation:
    if not (directory / _ETCD_MARK).exists():
        raise ConflictError("a second server needs the log to be in etcd; run `cbfs ledger use-etcd` first")
    return Invitation(network, tuple(ledgers_of(home)), ServerPassword(replication.password(directory)))


def _samples(node: LedgerNode) -> Iterator[Sample]:
    yield Sample("cbfs_ledger_height", "Blocks so far", node.height)
    yield Sample("cbfs_ledger_entries", "Log entries applied", node.position.index, "counter")
    yield Sample("cbfs_ledger_behind", "1 while it needs another server's checkpoint", node.is_behind)
    yield Sample("cbfs_ledger_cut_off", "1 while it cannot reach its log", node.is_cut_off)


def serve(configuration: Configuration) -> None:
    directory, home = configuration.data_dir, Home(configuration.data_dir)

    async def main(task_status: trio.TaskStatus[Started]) -> None:
        with server.listen(*configuration.listen) as listener:
            async with (
                running(directory, listener, configuration.advertise, etcd_of(configuration), home) as (node, endpoint),
                LedgerClient.open(lambda: [endpoint], None) as ledger,
            ):
                task_status.started(Started(f"the ledger is serving at {endpoint.address}", partial(_samples, node)))
                await keep_ledgers_current(home, ledger)

    with locking_directory(directory):
        if configuration.join and not (directory / GENESIS_FILE).exists():
            _join(directory, configuration.join)
        run_service(configuration, main)
