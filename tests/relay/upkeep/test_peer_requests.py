from dataclasses import replace

import pytest

from cbfs.clock import wall_clock
from cbfs.codec import encode
from cbfs.crypto.signing import SigningKey
from cbfs.errors import AuthError, ConflictError, InvalidError
from cbfs.ids import Digest, Nonce
from cbfs.objects.placement import Assignment
from cbfs.relays.protocol import Operation, Request, Scope
from relay.peer_protocol import PlacementUpdate, PushedShard, Replica, record_hash, sign
from tests.support.custody import assert_whole, filled, head_holders, is_in_order


async def test_a_relay_obeys_only_fresh_requests_signed_for_it_by_a_listed_holder(grid):
    volume = await filled(grid)
    await grid.cluster.grow(7)
    await grid.upkeep()
    volume_id, record = volume.info.volume_id, volume.repository.state.latest.head.pack.placement()
    target, holder = map(grid.context, head_holders(grid, volume)[:2])
    outsider, relay = grid.context(6), grid.client.pool.get(target.node_id)
    moved = replace(record, version=2, assignments=(*record.assignments[:5], Assignment(5, outsider.node_id)))
    shard, old_hash = target.verified_shard(volume_id, record, 0), record_hash(record)

    def request(operation, body):
        return Request(Nonce.random(), operation, record.object_id, 0, payload=encode(body))

    def signed(unsigned, key=holder.keys.identity, recipient=target.node_id, age_ms=0):
        return sign(unsigned, key, recipient, wall_clock() - age_ms)

    read = request(Operation.GET_SHARD, Scope(volume_id, ""))
    assert await relay.call(signed(read)) == shard
    for each in (
        read,
        request(Operation.REPLICATE_PLACEMENT, Replica(volume_id, moved)),
        request(Operation.PEER_PLACEMENT_UPDATE, PlacementUpdate(volume_id, old_hash, moved)),
        request(Operation.PEER_RELAY_PUSH_SHARD, PushedShard(volume_id, moved, (), False, shard)),
    ):
        for refused, reason in [
            (each, None),
            (signed(each, key=SigningKey.random()), "ledger lists"),
            (signed(each, recipient=outsider.node_id), "ledger lists"),
            (replace(signed(each), shard_index=1), "ledger lists"),
            (replace(signed(each), payload=each.payload + b"\0"), "ledger lists"),
            (signed(each, age_ms=120_000), "60 s"),
            (signed(each, age_ms=-120_000), "60 s"),
            (signed(each, key=outsider.keys.identity), "not placed"),
        ]:
            with pytest.raises(AuthError, match=reason):
                await relay.call(refused)

    other_layout = replace(moved, layout=replace(record.layout, ciphertext_size=1))
    for operation, body, error in [
        (Operation.DELETE_SHARD, Scope(volume_id, ""), AuthError),
        (Operation.REPLICATE_PLACEMENT, Replica(volume_id, other_layout), ConflictError),
        (Operation.PEER_RELAY_PUSH_SHARD, PushedShard(volume_id, moved, (), False, b"wrong"), InvalidError),
    ]:
        with pytest.raises(error):
            await relay.call(signed(request(operation, body)))
    for operation, body in [
        (Operation.PEER_PLACEMENT_UPDATE, PlacementUpdate(volume_id, old_hash, moved)),
        (Operation.PEER_PLACEMENT_UPDATE, PlacementUpdate(volume_id, Digest.random(), moved)),
        (Operation.REPLICATE_PLACEMENT, Replica(volume_id, replace(moved, version=0))),
    ]:
        await relay.call(signed(request(operation, body)))
        assert target.records.placement(volume_id, record.object_id) == record
    assert is_in_order(grid, volume)
    await assert_whole(grid)
