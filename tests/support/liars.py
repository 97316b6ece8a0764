"""Relays of a grid that keep their keys and their place in the ledger, and do as a test says."""

from contextlib import suppress
from dataclasses import replace

from cbfs.errors import CbfsError
from cbfs.objects.placement import Assignment
from cbfs.relays.protocol import Operation
from relay.peer_protocol import Replica


def moved(record, version, **holders):
    """`moved(record, 2, i0=node)` gives index 0 to that relay, and takes it off any other index."""
    new = {int(name[1:]): node for name, node in holders.items()}
    kept = {index: node for index, node in record.assignments if node not in new.values()}
    return replace(
        record, version=version, assignments=tuple(Assignment(*each) for each in sorted((kept | new).items()))
    )


class Liar:
    """It does no upkeep, and answers from whatever the test puts in its stores."""

    def __init__(self, grid, index, volume):
        async def idle():
            pass

        self.index, self.context, self.volume_id = index, grid.context(index), volume.info.volume_id
        self.node_id, self._grid = self.context.node_id, grid
        grid.cluster.relays[index].upkeep.round = idle

    def keep(self, record, shards=()):
        held = self.context.records.placement(self.volume_id, record.object_id)
        self.context.records.replace_placement(self.volume_id, held, record)
        for index, shard in dict(shards).items():
            self.context.shards.put(self.volume_id, record.object_id, index, shard)

    async def spread(self, record):
        await self.context.peers.pool.relist()
        for index in set(self._grid.running()) - {self.index}:
            with suppress(CbfsError):
                target, body = self._grid.context(index).node_id, Replica(self.volume_id, record)
                await self.context.peers.call(target, Operation.REPLICATE_PLACEMENT, body, record.object_id)


def shards_of(grid, volume, record):
    """The object's sound shards, by index, from whichever relays have them."""
    found = {}
    for index in range(record.layout.erasure.total):
        for context in map(grid.context, grid.running()):
            if shard := context.verified_shard(volume.info.volume_id, record, index):
                found[index] = shard
    return found
