from dataclasses import replace

import pytest

from cbfs.clock import wall_clock
from cbfs.codec import decode, encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.signing import SigningKey
from cbfs.errors import AuthError, CapacityError, ConflictError, InvalidError, NotFoundError
from cbfs.ids import Nonce, ObjectId, VolumeId
from cbfs.relays.connection import RelayConnection
from cbfs.relays.protocol import Operation, Request, Response, Status
from cbfs.transport.client import Channel
from relay.shards import ShardStore
from tests.support.grid import open_grid
from tests.support.trees import noise
from tests.support.waiting import eventually

OBJECT = ObjectId(b"o" * 32)
PING = Request(Nonce(bytes(16)), Operation.PING)
BETWEEN_RELAYS = {
    Operation.REPLICATE_PLACEMENT,
    Operation.SYNC_PEERS,
    Operation.PEER_RELAY_PUSH_SHARD,
    Operation.PEER_PLACEMENT_UPDATE,
    Operation.INVENTORY,
}


@pytest.fixture
async def volume(grid):
    volume = await grid.client.create("data")
    await volume.put("file", b"content")
    await volume.commit()
    volume.access, volume.relay = volume.repository.store.access, grid.client.pool.all()[0]
    volume.head_pack = volume.repository.state.latest.head.pack
    return volume


async def test_a_shard_cannot_be_changed_or_arrive_altered(volume):
    access, relay = volume.access, volume.relay
    for _ in range(2):
        await access.put_shard(relay, OBJECT, 0, b"first", digest(b"first"))
    with pytest.raises(ConflictError):
        await access.put_shard(relay, OBJECT, 0, b"other", digest(b"other"))
    with pytest.raises(ConflictError):
        await access.put_shard(relay, volume.head_pack.object_id, 0, b"other", digest(b"other"))
    for index, shard, claimed in [
        (1, b"other", b"first"),
        (24, b"x", b"x"),
        (1, b"", b""),
        (1, *[bytes(2**20 + 1)] * 2),
    ]:
        with pytest.raises(InvalidError):
            await access.put_shard(relay, OBJECT, index, shard, digest(claimed))
    assert await access.get_shard(relay, OBJECT, 0) == b"first"


async def test_one_volumes_token_does_not_reach_anothers_shards(grid, volume):
    await volume.access.put_shard(volume.relay, OBJECT, 0, b"first", digest(b"first"))
    other = (await grid.client.create("other")).repository.store.access
    with pytest.raises(NotFoundError):
        await other.get_shard(volume.relay, OBJECT, 0)


async def test_placements_change_only_by_compare_and_swap(volume):
    access, relay, first = volume.access, volume.relay, volume.head_pack.placement()
    assert await access.get_placement(relay, first.object_id) == first
    second, rival = (replace(first, version=2, assignments=first.assignments[:count]) for count in (5, 4))
    for _ in range(2):
        await access.put_placement(relay, second, 1)
    with pytest.raises(ConflictError):
        await access.put_placement(relay, rival, 1)
    for bad in (rival, replace(second, version=3, layout=replace(second.layout, ciphertext_size=1))):
        with pytest.raises(InvalidError):
            await access.put_placement(relay, bad, 2)
    assert await access.get_placement(relay, first.object_id) == second


async def test_only_a_shard_that_no_commit_names_can_be_deleted(volume):
    await volume.access.put_shard(volume.relay, OBJECT, 0, b"stray", digest(b"stray"))
    await volume.access.delete_shard(volume.relay, OBJECT, 0)
    with pytest.raises(NotFoundError):
        await volume.access.get_shard(volume.relay, OBJECT, 0)
    with pytest.raises(ConflictError):
        await volume.access.delete_shard(volume.relay, volume.head_pack.object_id, 0)


async def test_malformed_requests_are_refused_and_the_relay_goes_on(volume, nursery):
    channel, ping = Channel(nursery, volume.relay.profile.endpoint), encode(PING)
    for payload in (
        b"",
        ping[:-1],
        ping + b"\0",
        ping[:16] + b"\xff" + ping[17:],
    ):
        assert decode(Response, await channel.call(payload, timeout=30)).status is Status.ERR_INVALID
    for operation in set(Operation) - {Operation.PING, Operation.WAKE}:
        answer = decode(Response, await channel.call(encode(replace(PING, op=operation, payload=b"junk")), timeout=30))
        assert answer.status is (Status.ERR_AUTH if operation in BETWEEN_RELAYS else Status.ERR_INVALID)
    assert decode(Response, await channel.call(ping, timeout=30)).status is Status.OK


async def test_the_handshake_refuses_another_identity_and_a_far_clock(volume, nursery):
    profile = volume.relay.profile
    impostor = RelayConnection(nursery, replace(profile, identity_key=SigningKey.random().public_key), wall_clock)
    with pytest.raises(AuthError, match="identity key"):
        await impostor.call(PING)
    with pytest.raises(AuthError, match="clock"):
        await RelayConnection(nursery, profile, lambda: wall_clock() + 90_000).call(PING)


async def test_shards_and_placements_survive_a_restart(grid, volume):
    await grid.stop(*range(6))
    await grid.start(*range(6))
    assert await volume.access.get_placement(volume.relay, volume.head_pack.object_id) == volume.head_pack.placement()
    assert (await volume.verify()).healthy


async def test_heartbeats_carry_usage_to_the_ledger(tmp_path):
    async with open_grid(tmp_path, relay_heartbeat_ms=100) as grid:
        volume = await grid.client.create("data")
        await volume.put("file", noise(40_000))
        await volume.commit()

        async def usage_is_listed():
            listed = await grid.client.ledger.relays()
            return all(relay.profile.shards_held == 3 and relay.profile.used_bytes > 10_000 for relay in listed)

        await eventually(usage_is_listed)


async def test_full_relays_refuse_a_write_by_name(grid, volume):
    for store in grid.cluster.stores.values():
        store.capacity_bytes = store.used_bytes + 100
    await volume.put("large", noise(40_000))
    with pytest.raises(CapacityError, match="capacity"):
        await volume.commit()


def test_a_restarted_store_counts_its_shards_and_drops_half_written_ones(tmp_path):
    volume_id = VolumeId(bytes(32))
    ShardStore(tmp_path, 10).put(volume_id, OBJECT, 0, b"123456")
    (tmp_path / "incoming/.draft-1").write_bytes(b"half")
    store = ShardStore(tmp_path, 10)
    with pytest.raises(CapacityError):
        store.put(volume_id, OBJECT, 1, b"12345")
    assert (store.used_bytes, store.count, store.get(volume_id, OBJECT, 0)) == (6, 1, b"123456")
    assert len([path for path in tmp_path.rglob("*") if path.is_file()]) == 1
