from dataclasses import replace

import pytest

from cbfs.errors import IntegrityError
from cbfs.ids import Digest
from relay.upkeep.repair import rebuild
from tests.support.custody import filled, head_holders, quiet_grid, shards_on_disk
from tests.support.waiting import eventually


async def test_rounds_come_by_themselves_and_keep_only_what_matches_the_record(tmp_path):
    async with quiet_grid(tmp_path, repair_check_interval=1) as grid:
        volume = await filled(grid)
        whole = shards_on_disk(grid)
        grid.shard_files(0)[0].unlink()

        async def is_whole():
            return shards_on_disk(grid) == whole

        await eventually(is_whole)
        record = volume.repository.state.latest.head.pack.placement()
        layout = replace(record.layout, shard_hashes=(*record.layout.shard_hashes[:5], Digest.random()))
        with pytest.raises(IntegrityError, match="do not make the object"):
            await rebuild(
                grid.context(head_holders(grid, volume)[0]), volume.info.volume_id, replace(record, layout=layout)
            )
