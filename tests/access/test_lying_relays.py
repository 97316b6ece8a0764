"""Relays that hold their own keys and certificates, and say what they like."""

from dataclasses import replace

import pytest

from cbfs.clock import wall_clock
from cbfs.codec import decode, encode
from cbfs.crypto.signing import SigningKey
from cbfs.errors import AuthError, DecodeError, IntegrityError
from cbfs.ids import Nonce
from cbfs.objects.placement import Assignment, PlacementRecord
from cbfs.relays.connection import RelayConnection
from cbfs.relays.pointer import SignedPointer
from cbfs.relays.protocol import Operation, Request, Response, Status
from cbfs.volume.recovery import recover
from relay.service import RelayService
from tests.support.custody import committed, filled, quiet_grid
from tests.support.trees import noise

pytestmark = pytest.mark.slow

OLD, NEW = noise(50_000, 1), noise(50_000, 2)


@pytest.fixture
def lies(monkeypatch):
    """By node id: a function from a request and its true answer to the answer that is sent."""
    told, handle = {}, RelayService.handle

    async def lying(service, frame):
        answer, lie = await handle(service, frame), told.get(service._context.node_id)
        return encode(lie(decode(Request, frame), decode(Response, answer))) if lie else answer

    monkeypatch.setattr(RelayService, "handle", lying)
    return told


def tell(lies, grid, indices, lie):
    lies.clear()
    lies.update({grid.context(index).node_id: lie for index in indices})


def instead(operation, payload_for):
    def lie(request, true):
        return Response(true.request_id, Status.OK, payload_for(request, true)) if request.op is operation else true

    return lie


async def read(grid, name="data"):
    async with grid.connect(grid.identity) as client:
        return await (await client.open(name)).get("file")


async def test_false_shards_placements_ids_and_handshakes_give_the_latest_bytes_or_an_error(tmp_path, lies, nursery):
    async with quiet_grid(tmp_path) as grid:
        volume = await filled(grid, {"file": OLD})
        old_head = volume.repository.state.latest.head.pack
        await committed(volume, {"file": NEW})
        volume_id, nodes = volume.info.volume_id, [grid.context(index).node_id for index in range(6)]

        def shard_of(object_id, index):
            held = (grid.context(each).shards.get(volume_id, object_id, index) for each in range(6))
            return next(filter(None, held))

        def old_shard(request, _):
            return shard_of(old_head.object_id, request.shard_index)

        def next_shard(request, _):
            return shard_of(request.shard_id, (request.shard_index + 1) % 6)

        old_shards = instead(Operation.GET_SHARD, old_shard)
        old_placement = instead(Operation.GET_PLACEMENT, lambda *_: encode(old_head.placement(9)))

        def the_last_commit(request, true):
            return old_placement(request, old_shards(request, true))

        def another_id(request, true):
            return replace(true, request_id=Nonce.random()) if request.op is Operation.GET_SHARD else true

        for lie in (
            the_last_commit,
            instead(Operation.GET_SHARD, next_shard),
            instead(Operation.GET_SHARD, lambda _, true: true.payload[:-1]),
            another_id,
        ):
            tell(lies, grid, (0, 1), lie)
            assert await read(grid) == NEW
            tell(lies, grid, range(6), lie)
            with pytest.raises(IntegrityError, match="only 0 of the 4 shards"):
                await read(grid)

        def misplaced(_, true):
            record = decode(PlacementRecord, true.payload)
            rotated = (Assignment((index + 1) % 6, node) for index, node in record.assignments)
            return encode(replace(record, version=2**63, assignments=tuple(rotated)))

        tell(lies, grid, (0,), instead(Operation.GET_PLACEMENT, misplaced))
        assert await read(grid) == NEW
        assert (await volume.verify()).healthy

        profile, heard = grid.client.pool.get(nodes[0]).profile, []

        def first_handshake(_, true):
            heard.append(true.payload)
            return heard[0]

        async def ping():
            await RelayConnection(nursery, profile, wall_clock).call(Request(Nonce.random(), Operation.PING))

        tell(lies, grid, (0,), instead(Operation.RELAY_HANDSHAKE, first_handshake))
        await ping()
        with pytest.raises(AuthError, match="identity key"):
            await ping()
        tell(lies, grid, (0,), lambda _, true: replace(true, request_id=Nonce.random()))
        with pytest.raises(DecodeError, match="another request"):
            await ping()


async def test_recovery_takes_no_older_or_forged_pointer(tmp_path, lies):
    async with quiet_grid(tmp_path) as grid:
        volume = await filled(grid, {"file": OLD})
        old = grid.context(0).records.pointer(volume.info.volume_id)
        await committed(volume, {"file": NEW})
        stranger, wallet = await grid.new_member(), grid.wallet

    raised = replace(old.pointer, commit=replace(old.pointer.commit, number=9))
    forged = (
        old,
        replace(old, pointer=raised),
        SignedPointer(raised, replace(old.signature, value=SigningKey.random().sign(raised.signing_bytes()))),
        SignedPointer(raised, await stranger.sign_pointer(raised)),
    )
    rolling_back = instead(Operation.LIST_POINTERS, lambda *_: encode(forged, tuple[SignedPointer, ...]))

    def refusing(request, true):
        return Response(true.request_id, Status.ERR_UNAVAILABLE, b"") if request.op is Operation.LIST_POINTERS else true

    async def outcomes():
        return [(each.outcome, each.commit_number) for each in await recover(grid.client)]

    (grid.home.cluster / "ledger").rename(tmp_path / "lost")
    grid.home.connection_file.unlink()
    async with quiet_grid(tmp_path, wallet) as grid:
        tell(lies, grid, range(1, 6), refusing)
        lies[grid.context(0).node_id] = rolling_back
        assert await outcomes() == [("failed", 1)]
        assert not await grid.client.volumes()

        tell(lies, grid, range(5), rolling_back)
        assert await outcomes() == [("recovered", 2)]
        tell(lies, grid, range(6), rolling_back)
        assert await outcomes() == [("left", 1)]
        assert await read(grid) == NEW
