"""The ledger's limit holds against a client that skips its own check, and never traps an honest one."""

from contextlib import suppress

import pytest

from cbfs.chain.quota import stored_limit
from cbfs.errors import CapacityError
from tests.support.custody import assert_whole, committed, filled
from tests.support.trees import noise

pytestmark = pytest.mark.slow


async def test_the_ledger_refuses_a_client_that_skips_its_own_check(grid, monkeypatch):
    monkeypatch.setattr("cbfs.volume.volume.check_quota", lambda *_: None)
    volume = await grid.client.create("data", quota=1000)
    with pytest.raises(CapacityError, match="quota of 1000 B"):
        await committed(volume, {"file": noise(100_000)})
    assert (await grid.client.open("data")).info.raw_size_bytes == 0


async def test_a_full_volume_can_be_overwritten_although_each_old_pack_stays_in_use(grid):
    files = {"large": noise(200_000)}
    volume = await filled(grid, files, quota=230_000)
    for round_ in range(8):
        edits = {"large": noise(200_000, round_), f"small-{round_}": noise(3000, 100 + round_)}
        files |= edits
        await committed(volume, edits)
        assert volume.info.raw_size_bytes <= stored_limit(230_000)
    await assert_whole(grid, files)


async def test_a_volume_that_is_full_of_empty_files_can_lose_them_one_by_one(grid):
    names, batch = [], 256
    await grid.client.create("data", quota=1000)
    while batch:
        new = [f"file-{len(names) + each}" for each in range(batch)]
        with suppress(CapacityError):
            await committed(await grid.client.open("data"), dict.fromkeys(new, b""))
            names += new
            continue
        batch //= 4
    volume = await grid.client.open("data")
    assert stored_limit(1000) - 1000 < volume.info.raw_size_bytes <= stored_limit(1000)
    for _ in range(5):
        await volume.remove(names.pop(len(names) // 2))
        await volume.commit()
    await assert_whole(grid, dict.fromkeys(names, b""))
