import io
import subprocess
import sys
from base64 import b64encode
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import replace
from pathlib import Path

import pytest
import trio

from appliance.cluster.servers.ledger import _ETCD_MARK, move_to_etcd, running
from cbfs.auth.credentials import Identity
from cbfs.auth.delegation import Network
from cbfs.chain.client import LedgerClient
from cbfs.chain.instructions import Transfer
from cbfs.chain.parameters import Parameters
from cbfs.crypto.keys import SecretKey
from cbfs.crypto.signing import SigningKey
from cbfs.crypto.wallet import Wallet
from cbfs.errors import AuthError, CapacityError, ConflictError, IntegrityError, NotFoundError, UnavailableError
from cbfs.home.connection import save_connection
from cbfs.home.layout import Home
from cbfs.ids import Address, Nonce
from cbfs.tasks import background_tasks
from cbfs.transport.endpoint import Fingerprint
from ledger import replication, rule_versions
from ledger.backup import back_up
from ledger.genesis import Genesis
from ledger.http.server import listen
from ledger.log.entries import ENTRY, Activation, Entry, Tick
from ledger.log.etcd import EtcdLog
from ledger.node import GENESIS_FILE, LedgerNode, OutdatedError
from tests.support.etcd import Etcd
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

PAYEE = Address(b"p" * Address.SIZE)


@pytest.fixture(scope="module")
def etcd(tmp_path_factory):
    with Etcd(tmp_path_factory.mktemp("etcd")) as started:
        yield started


class Servers:
    """Ledger servers in this process, each with a directory named for it."""

    def __init__(self, root, etcd, nursery):
        self.root, self.etcd, self.nursery = root, etcd, nursery
        self.network = Network(int.from_bytes(Nonce.random()[:4]), "test")
        self.identity = Identity(Wallet.random(), SigningKey.random(), self.network)
        self.nodes, self.endpoints, self.scopes = {}, {}, {}
        (root / "a").mkdir()
        Genesis(self.network, Parameters(), {self.identity.address: 10**6}).save(root / "a" / GENESIS_FILE)
        move_to_etcd(root / "a", etcd.settings)

    async def start(self, name, *, is_shared=True, port=0):
        directory, peers = self.root / name, [self.endpoints[each] for each in self.nodes]
        if not directory.exists():
            await replication.fetch_files(directory, peers, replication.password(self.root / "a"))
            (directory / _ETCD_MARK).touch()
        if peers:
            save_connection(Home(directory), self.network, peers)
        await self.nursery.start(self._serve, name, self.etcd.settings if is_shared else None, port)

    async def _serve(self, name, etcd, port, task_status):
        directory = self.root / name
        with trio.CancelScope() as self.scopes[name], listen("127.0.0.1", port) as listener:
            async with running(directory, listener, "127.0.0.1", etcd, Home(directory)) as started:
                self.nodes[name], self.endpoints[name] = started
                task_status.started()
                await trio.sleep_forever()
        del self.nodes[name]

    async def stop(self, name):
        async def is_gone():
            return name not in self.nodes

        self.scopes[name].cancel()
        await eventually(is_gone)

    def client(self, *names):
        return LedgerClient.open(lambda: [self.endpoints[each] for each in names], self.identity)

    async def pay(self, name, times):
        async with self.client(name) as client:
            for _ in range(times):
                await client.submit(Transfer(PAYEE, 1))

    async def paid(self, name):
        async with self.client(name) as client:
            return (await client.account(PAYEE)).balance

    async def agree(self):
        async def are_level():
            rows[:] = await replication.compare_servers(self.root / "a", [self.endpoints[each] for each in self.nodes])
            return len({row.get("index", row["address"]) for row in rows}) == 1

        rows = []
        await eventually(are_level)
        return len(rows) > 1 and len({row["state_hash"] for row in rows}) == 1


@asynccontextmanager
async def two_servers(root, etcd):
    async with background_tasks() as nursery:
        servers = Servers(root, etcd, nursery)
        await servers.start("a")
        await servers.start("b")
        yield servers


async def test_servers_that_take_writes_at_once_reach_one_state_and_name_each_other(tmp_path, etcd):
    async def are_listed():
        return set(await client.servers()) == set(servers.endpoints.values())

    async with two_servers(tmp_path, etcd) as servers, servers.client("b") as client:
        async with trio.open_nursery() as nursery:
            for name in "ab":
                nursery.start_soon(servers.pay, name, 8)
        assert [await servers.paid(name) for name in "ab"] == [16, 16]
        await eventually(are_listed)
        assert await servers.agree()
        with pytest.raises(AuthError, match="own servers"):
            await replication.fetch_files(tmp_path / "c", [servers.endpoints["a"]], SecretKey.random())


@pytest.mark.parametrize("is_applied", [False, True])
async def test_a_transfer_amid_which_a_server_dies_is_applied_once(tmp_path, etcd, is_applied):
    def submit_and_die(payload):
        if not hasattr(payload, "encoded"):
            return submit(payload)
        answer = submit(payload) if is_applied else b""
        trio.from_thread.run_sync(servers.scopes["a"].cancel)
        return answer

    async with two_servers(tmp_path, etcd) as servers, servers.client("a", "b") as client:
        submit, servers.nodes["a"].submit = servers.nodes["a"].submit, submit_and_die
        if is_applied:
            with pytest.raises(UnavailableError, match="may have been applied"):
                await client.submit(Transfer(PAYEE, 1))
        else:
            await client.submit(Transfer(PAYEE, 1))
        assert (await client.account(PAYEE)).balance == 1
        with pytest.raises(CapacityError):
            await client.submit(Transfer(PAYEE, 10**9))
        await client.submit(Transfer(PAYEE, 1))
        assert await servers.paid("b") == 2


@pytest.mark.logs_errors
async def test_a_client_passes_over_a_wrong_certificate_and_a_server_that_breaks(tmp_path, etcd):
    async with two_servers(tmp_path, etcd) as servers:
        servers.endpoints["wrong"] = replace(servers.endpoints["a"], fingerprint=Fingerprint(bytes(32)))
        servers.nodes["a"].info = lambda: 1 / 0
        async with servers.client("wrong", "a", "b") as client:
            assert (await client.info()).network == servers.network
        async with servers.client("wrong") as client:
            with pytest.raises(AuthError, match="pinned"):
                await client.info()


async def test_etcd_stays_small_and_servers_behind_it_take_a_checkpoint(tmp_path, etcd, monkeypatch):
    monkeypatch.setattr("ledger.node._CHECKPOINT_INTERVAL", 5)
    async with two_servers(tmp_path, etcd) as servers:
        await servers.stop("b")
        await servers.pay("a", 30)
        span = {"key": "entry/", "range_end": "length"}
        span = {
            name: b64encode(f"/cbfs/{servers.network.chain_id}/{key}".encode()).decode() for name, key in span.items()
        }
        assert 5 <= int(etcd.call("kv/range", {**span, "count_only": True})["count"]) <= 12
        for name in "bc":
            await servers.start(name)
        await servers.pay("c", 1)
        assert await servers.paid("b") == 31
        assert await servers.agree()


async def test_a_running_server_that_was_cut_off_past_the_trim_catches_up(tmp_path, etcd, monkeypatch):
    def fail(index):
        raise UnavailableError("cut off")

    async def has_caught_up():
        return node.position.index >= index

    monkeypatch.setattr("ledger.node._CHECKPOINT_INTERVAL", 5)
    async with two_servers(tmp_path, etcd) as servers:
        node = servers.nodes["b"]
        node._log.read_from = fail
        await servers.pay("a", 15)
        with pytest.raises(UnavailableError, match="cut off"):
            await servers.paid("b")
        index = servers.nodes["a"].position.index
        del node._log.read_from
        await eventually(has_caught_up)
        assert await servers.paid("b") == 15
        assert await servers.agree()


async def test_the_log_in_etcd_is_trimmed_by_size(tmp_path, etcd, monkeypatch):
    monkeypatch.setattr("ledger.log.trimming.KEPT_BYTES", 1500)
    async with two_servers(tmp_path, etcd) as servers:
        for name in "abab":
            await servers.pay(name, 6)
        with closing(EtcdLog(etcd.settings, str(servers.network.chain_id))) as log:
            assert 1000 < sum(len(entry) for _, entry in log.read_from(1)) <= 3500
        assert await servers.agree()


async def test_newer_rules_wait_until_every_server_has_them(tmp_path, etcd, monkeypatch):
    async def compare_servers(directory, endpoints):
        rows = await replication.compare_servers(directory, endpoints)
        asked.extend(rows)
        return [{"address": row["address"]} for row in rows] if is_other_older else rows

    async def has_asked_thrice():
        return len(asked) >= 3

    async def have_moved():
        return all(node.position.rules == rule_versions.NEWEST for node in servers.nodes.values())

    async def are_listed():
        return len(await client.servers()) == 2

    asked, is_other_older = [], True
    with monkeypatch.context() as patch:
        patch.setattr(rule_versions, "NEWEST", rule_versions.ORIGINAL)
        async with two_servers(tmp_path, etcd) as servers, servers.client("a") as client:
            await eventually(are_listed)
            patch.undo()
            monkeypatch.setattr("ledger.upkeep.compare_servers", compare_servers)
            monkeypatch.setattr("ledger.upkeep._ACTIVATION_PAUSE", 0.01)
            await servers.stop("b")
            await servers.start("b", port=servers.endpoints["b"].port)
            await eventually(has_asked_thrice)
            await servers.pay("b", 1)
            assert servers.nodes["b"].position.rules == rule_versions.ORIGINAL
            is_other_older = False
            await eventually(have_moved)
            assert await servers.agree()


async def test_a_running_server_stops_when_the_others_move_to_rules_that_it_lacks(tmp_path, etcd):
    async def serve_past_an_activation():
        async with background_tasks() as nursery:
            servers = Servers(tmp_path, etcd, nursery)
            await servers.start("a")
            entry = ENTRY.dump(Entry(0, 0, Activation(rule_versions.NEWEST + 1)))
            with closing(EtcdLog(etcd.settings, str(servers.network.chain_id))) as log:
                while not log.append(log.length() + 1, entry):
                    await trio.lowlevel.checkpoint()
            await trio.sleep(30)

    with pytest.raises(UnavailableError, match="upgrade cbfs on this server"):
        await serve_past_an_activation()


async def test_a_checkpoint_of_newer_rules_leaves_the_state_alone(bench, monkeypatch):
    bench.node.write_checkpoint(present := io.BytesIO())
    with monkeypatch.context() as patch:
        patch.setattr(rule_versions, "NEWEST", rule_versions.NEWEST + 1)
        bench.node.activate_rules(rule_versions.NEWEST)
        bench.node.write_checkpoint(newer := io.BytesIO())
    bench.node.restore_checkpoint(io.BytesIO(present.getvalue()))
    before = bench.node.state_hash()
    with pytest.raises(OutdatedError):
        bench.node.restore_checkpoint(io.BytesIO(newer.getvalue()))
    assert bench.node.state_hash() == before


async def test_a_backup_of_a_running_server_serves_alone(tmp_path, etcd):
    async def is_listed():
        return await client.servers()

    async with two_servers(tmp_path, etcd) as servers:
        await servers.pay("a", 3)
        async with servers.client("a") as client:
            await eventually(is_listed)
        # LMDB lets a process open a database only once.
        program = "import sys, pathlib, ledger.backup; ledger.backup.back_up(*map(pathlib.Path, sys.argv[1:]))"
        command = [sys.executable, "-c", program, tmp_path / "a", tmp_path / "copy"]
        await trio.run_process(command, cwd=Path(__file__).parents[2], stdin=subprocess.DEVNULL)
        await servers.pay("a", 1)
        for name in "ab":
            await servers.stop(name)
        await servers.start("copy", is_shared=False)
        await servers.pay("copy", 10)
        assert await servers.paid("copy") == 13
        assert servers.endpoints["copy"].fingerprint == servers.endpoints["a"].fingerprint
        async with servers.client("copy") as client:
            assert await client.servers() == ()
        with pytest.raises(ConflictError, match="not empty"):
            back_up(tmp_path / "a", tmp_path / "copy")
        with pytest.raises(NotFoundError):
            back_up(tmp_path, tmp_path / "another")


async def test_a_damaged_checkpoint_leaves_the_state_alone(bench):
    bench.node.write_checkpoint(file := io.BytesIO())
    whole, then = file.getvalue(), bench.node.state_hash()
    await bench.create()
    now = bench.node.state_hash()
    for damaged in (b"", whole[:50], whole[:-1], whole + b"\0", whole[:20] + bytes([whole[20] ^ 1]) + whole[21:]):
        with pytest.raises(IntegrityError):
            bench.node.restore_checkpoint(io.BytesIO(damaged))
        assert bench.node.state_hash() == now
    bench.node.restore_checkpoint(io.BytesIO(whole))
    assert bench.node.state_hash() == then


@pytest.mark.parametrize("start", [0, 7])
@pytest.mark.parametrize("broken", ["read_from", "append"])
def test_the_height_stands_still_while_the_log_is_lost_or_full(tmp_path, etcd, broken, start):
    def fail(*arguments):
        raise UnavailableError("out of order")

    seconds, log = [0], EtcdLog(etcd.settings, Nonce.random().hex())
    Genesis(Network(1, "test"), Parameters(), {}).save(tmp_path / GENESIS_FILE)
    with LedgerNode.open(tmp_path, uptime=lambda: seconds[0], log=log) as node:
        log.begin_at(0)
        node.submit(Tick())
        seconds[0] += start
        setattr(log, broken, fail)
        for _ in range(2):
            with pytest.raises(UnavailableError):
                node.submit(Tick())
            seconds[0] += 100_000
        delattr(log, broken)
        node.refresh()
        assert (node.blocks_until_tick() <= 0) == (broken == "append" or start > 0)
        node.submit(Tick())
        seconds[0] += 2
        assert (node.position.height, node.height, node.is_cut_off) == (start, start + 2, False)


def test_a_full_disk_is_not_taken_for_an_entry_that_cannot_be_applied(tmp_path):
    Genesis(Network(1, "test"), Parameters(), {}).save(tmp_path / GENESIS_FILE)
    with LedgerNode.open(tmp_path) as node:
        node.submit(Tick())
        *_, (index, entry) = node._log.read_from(1)
        node._log.append(index + 1, entry)
        node._state._grow_map = lambda: None
        # LMDB rounds this up to what it holds.
        node._state._environment.set_mapsize(1)
        # A reader keeps freed pages from being used again, so these writes use up those that are free now.
        with node._state.reading():
            with suppress(CapacityError):
                for number in range(1000):
                    with node._state.writing() as state:
                        state.put(b"filler", b"%d" % number)
            with pytest.raises(CapacityError, match="no room is left"):
                node.refresh()
