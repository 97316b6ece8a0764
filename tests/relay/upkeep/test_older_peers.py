"""A relay that has not been upgraded yet, as far as its inventories and pushes go."""

import pytest

from cbfs.codec import decode, encode
from cbfs.errors import InvalidError
from cbfs.objects import proof
from cbfs.relays.protocol import Operation
from relay.older_peers import OlderInventory, OlderPush, OlderQuestion, OlderRank, OlderReport
from relay.peer_protocol import record_hash
from relay.peer_service import PeerService
from tests.support.custody import PAST_DEATH, assert_whole, filled, shards_on_disk


@pytest.fixture
def older(monkeypatch):
    """The contexts in it answer in the older form."""
    contexts, answer = [], PeerService.answer

    def report(context, volume_id, object_id):
        if (record := context.records.placement(volume_id, object_id)) is None:
            return OlderReport(None, None, ())
        shard = context.verified_shard(volume_id, record, record.index_of(context.node_id))
        return OlderReport(OlderRank(record.version, record_hash(record)), proof.shard_root(shard), ())

    async def answer_as_before(service, request):
        context = service._context
        if any(each is context for each in contexts) and request.op is Operation.INVENTORY:
            body = decode(OlderInventory, request.payload)
            return encode(
                tuple(report(context, body.volume_id, each) for each, _ in body.questions), tuple[OlderReport, ...]
            )
        if any(each is context for each in contexts) and request.op is Operation.PEER_RELAY_PUSH_SHARD:
            body = decode(OlderPush, request.payload)
            context.shards.put(body.volume_id, request.shard_id, request.shard_index, body.shard)
            context.records.replace_placement(body.volume_id, None, body.record)
            return b""
        return await answer(service, request)

    monkeypatch.setattr(PeerService, "answer", answer_as_before)
    return contexts


async def test_an_older_relay_is_not_replaced_takes_shards_and_is_refused_cleanly(grid, older):
    volume = await filled(grid)
    await grid.cluster.grow(7)
    older += [grid.context(0), grid.context(6)]
    whole = shards_on_disk(grid)
    for _ in range(3):
        await grid.upkeep(1, 2, 3, 4, 5)
        await grid.advance(40 * PAST_DEATH)
    assert shards_on_disk(grid) == whole

    await grid.stop(5)
    for _ in range(3):
        await grid.advance(7 * PAST_DEATH)
        await grid.upkeep(1, 2, 3, 4)
    assert len(grid.shard_files(6)) == 3
    await assert_whole(grid)

    head = volume.repository.state.latest.head.pack
    for operation, body in [
        (Operation.INVENTORY, OlderInventory(volume.info.volume_id, b"", (OlderQuestion(head.object_id, True),))),
        (
            Operation.PEER_RELAY_PUSH_SHARD,
            OlderPush(volume.info.volume_id, record_hash(head.placement()), head.placement(), b"x"),
        ),
    ]:
        with pytest.raises(InvalidError):
            await grid.context(1).peers.call(grid.context(2).node_id, operation, body)
