import shutil
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
import trio

import ledger
from cbfs.chain.forks import base_id_of
from cbfs.errors import AuthError, UnavailableError
from cbfs.relays.pointer import POINTER
from cbfs.volume.compaction import compact
from cbfs.volume.recovery import recover
from tests.relay.upkeep.test_lost_ledger import wait_out_every_window
from tests.support.custody import (
    PAST_A_DAY,
    assert_whole,
    committed,
    filled,
    quiet_grid,
    rot_records,
    shards_on_disk,
)
from tests.support.trees import noise

OLD, WORK, MORE = ({name: noise(20_000, seed)} for seed, name in enumerate(("old", "work", "more")))


def ledger_of(grid):
    return grid.home.cluster / "ledger"


async def back_up(grid, destination):
    """A process cannot open the database that it is serving a second time."""
    code = "import sys, pathlib, ledger.backup; ledger.backup.back_up(*map(pathlib.Path, sys.argv[1:]))"
    await trio.run_process(
        [sys.executable, "-c", code, ledger_of(grid), destination], cwd=Path(ledger.__file__).parents[1]
    )


@asynccontextmanager
async def after_losing(grid, backup=None):
    shutil.rmtree(ledger_of(grid))
    if backup:
        backup.rename(ledger_of(grid))
    else:
        grid.home.connection_file.unlink()
    async with quiet_grid(ledger_of(grid).parent.parent, grid.wallet) as again:
        yield again


def accept(grid):
    for index in grid.running():
        grid.context(index).records.accept_ledger(grid.cluster.node.info().genesis_hash)


async def forked(grid, name, files=None, parent=None):
    await (await grid.client.forks("data")).create(name, parent=parent)
    return await committed(await grid.client.open(f"data@{name}"), files) if files else None


async def outcomes(grid):
    return {each.name: each.outcome for each in await recover(grid.client)}


async def usage(grid):
    [volume] = await grid.client.volumes()
    return volume.raw_size_bytes, volume.object_count


async def tree_of_forks(grid):
    return {
        each.name: (each.parent, each.origin, each.commit, each.root)
        for each in await (await grid.client.forks("data")).list()
    }


async def unmerged(grid, name):
    return (await (await grid.client.forks("data")).merge(name, dry_run=True)).changed


def pointers(grid, volume):
    return [len(grid.context(index).records.fork_pointers(volume.info.volume_id)) for index in grid.running()]


def miss_fork_pointers(grid, *indices):
    for index in indices:
        grid.context(index).records.advance_fork_pointer = lambda _: None


@pytest.mark.parametrize("has_backup", [True, False])
async def test_forks_come_back_with_their_parents_their_bases_and_what_they_inherited(tmp_path, has_backup):
    async with quiet_grid(tmp_path / "grid") as grid:
        volume = await filled(grid, OLD)
        early = await forked(grid, "early", WORK)
        await back_up(grid, tmp_path / "backup")
        forks = await grid.client.forks("data")
        await forks.merge("early")
        await committed(early, MORE)
        await forked(grid, "idle")
        await forked(grid, "late", {"late": b"late"}, parent="idle")
        volume = await grid.client.open("data")
        await volume.remove("old")
        await volume.commit()
        before = await tree_of_forks(grid), await usage(grid)

    async with after_losing(grid, tmp_path / "backup" if has_backup else None) as grid:
        names = ["data", "data@early", "data@idle", "data@late"]
        assert await outcomes(grid) == dict.fromkeys(names, "recovered")
        assert await outcomes(grid) == dict.fromkeys(names, "left")
        assert (await tree_of_forks(grid), await usage(grid)) == before
        accept(grid)
        await wait_out_every_window(grid)
        await assert_whole(grid, WORK)
        await assert_whole(grid, OLD | WORK | MORE, "data@early")
        await assert_whole(grid, OLD | WORK | {"late": b"late"}, "data@late")
        await compact((await grid.client.open("data")).repository)
        forks = await grid.client.forks("data")
        assert (await forks.merge("early")).changed == ("more",)
        assert (await forks.merge("late")).changed == ("late",)
        for name in ("late", "idle", "early"):
            await forks.delete(name, force=True)
        await wait_out_every_window(grid)
        await assert_whole(grid, WORK | MORE)
        assert (len(shards_on_disk(grid)), pointers(grid, volume)) == (6 * (await usage(grid))[1], [0] * 6)


async def test_nothing_is_deleted_while_the_ledger_lacks_a_forks_commit_or_has_half_of_it(tmp_path, monkeypatch):
    async with quiet_grid(tmp_path / "grid") as grid:
        volume = await grid.client.create("data")
        await back_up(grid, tmp_path / "backup")
        miss_fork_pointers(grid, *range(1, 6))
        await forked(grid, "a", WORK)
        everything = shards_on_disk(grid)

    async with after_losing(grid, tmp_path / "backup") as grid:
        await wait_out_every_window(grid)
        assert (shards_on_disk(grid), pointers(grid, volume)) == (everything, [1] * 6)
        post = grid.client.ledger.post

        async def cut_off(kind, path, *body, **options):
            if path.endswith("/recovery"):
                raise UnavailableError("cut off")
            return await post(kind, path, *body, **options)

        with monkeypatch.context() as patch:
            patch.setattr(grid.client.ledger, "post", cut_off)
            assert await outcomes(grid) == {"data@a": "failed"}
        with pytest.raises(AuthError, match="half recovered"):
            await committed(await grid.client.open("data@a"), MORE)
        await wait_out_every_window(grid)
        assert everything.items() <= shards_on_disk(grid).items()
        assert await outcomes(grid) == {"data@a": "recovered"}
        await wait_out_every_window(grid)
        assert shards_on_disk(grid) == everything
        await assert_whole(grid, WORK, "data@a")


async def test_a_deleted_fork_stays_deleted_and_its_name_serves_again(tmp_path):
    async with quiet_grid(tmp_path / "grid") as grid:
        volume = await grid.client.create("data")
        await forked(grid, "a", OLD)
        await (await grid.client.forks("data")).delete("a", force=True)
        await forked(grid, "a", WORK)
        assert {(each.outcome, each.reason[:16]) for each in await recover(grid.client)} == {
            ("left", "the fork was del"),
            ("left", "the ledger has t"),
        }
        assert list(await tree_of_forks(grid)) == ["a"]
        await grid.upkeep(*range(1, 6))
        assert pointers(grid, volume) == [2, 1, 1, 1, 1, 1]

    # The one relay that has not heard of the deletion is all that a new ledger can go by.
    async with after_losing(grid) as grid:
        [older] = (await outcomes(grid)).keys() - {"data@a"}
        await assert_whole(grid, WORK, "data@a")
        await assert_whole(grid, OLD, older)
        accept(grid)
        await grid.client.delete("data")
        await wait_out_every_window(grid)
        assert (shards_on_disk(grid), pointers(grid, volume)) == ({}, [0] * 6)
        assert await outcomes(grid) == {}


async def test_a_merge_whose_parents_pointer_was_lost_is_recovered_on_both_sides(tmp_path):
    async with quiet_grid(tmp_path / "grid") as grid:
        await filled(grid, OLD)
        await forked(grid, "a", WORK)
        for index in range(6):
            grid.context(index).records.advance_pointer = lambda _: None
        await (await grid.client.forks("data")).merge("a")
    async with after_losing(grid) as grid:
        assert await outcomes(grid) == {"data": "recovered", "data@a": "recovered"}
        await assert_whole(grid, OLD | WORK)
        assert await unmerged(grid, "a") == ()


async def test_a_base_that_has_been_collected_gives_way_to_the_origin_and_a_lost_fork_can_be_deleted(tmp_path):
    async with quiet_grid(tmp_path / "grid") as grid:
        volume = await filled(grid, OLD)
        await forked(grid, "a", WORK)
        await (await grid.client.forks("data")).merge("a")
        lost = await forked(grid, "b", MORE)
        base = await grid.client.ledger.volume(base_id_of((await grid.client.head("data@a"))[1].fork_id))
        gone = {each.latest.head.pack.object_id.hex() for each in (base, lost.repository.state)}
        for path in shards_on_disk(grid):
            if path.stem in gone:
                path.unlink()
    async with after_losing(grid) as grid:
        assert await outcomes(grid) == {"data": "recovered", "data@a": "recovered", "data@b": "failed"}
        forks = await grid.client.forks("data")
        await forks.delete("b", force=True)
        assert set((await outcomes(grid)).values()) == {"left"}
        accept(grid)
        await grid.upkeep()
        assert pointers(grid, volume) == [1] * 6
        await committed(await grid.client.open("data@a"), MORE)
        await forks.merge("a")
        await assert_whole(grid, OLD | WORK | MORE)


async def test_a_backup_from_while_the_volume_was_deleted_does_not_cost_a_forks_later_commit(tmp_path):
    async with quiet_grid(tmp_path / "grid") as grid:
        await grid.client.create("data")
        fork = await forked(grid, "a", OLD)
        await grid.client.delete("data")
        await back_up(grid, tmp_path / "late")
        shutil.copytree(tmp_path / "late", tmp_path / "in_time")
        await grid.client.undelete("data")
        await committed(fork, WORK)
    async with after_losing(grid, tmp_path / "late") as grid:
        await wait_out_every_window(grid)
        assert grid.count("shards_collected") == 0
    async with after_losing(grid, tmp_path / "in_time") as grid:
        assert await outcomes(grid) == {"data@a": "recovered"}
        await assert_whole(grid, OLD | WORK, "data@a")


async def test_a_rotted_pointer_stops_collection_until_its_fork_is_deleted(tmp_path):
    async with quiet_grid(tmp_path / "grid") as grid:
        volume = await grid.client.create("data")
        await committed(await forked(grid, "a", OLD), {"old": b""})
        assert rot_records(grid, 0, b"fork-pointer:") == 1
        miss_fork_pointers(grid, 0)
        await grid.advance(PAST_A_DAY)
        await grid.upkeep()
        assert [bool(grid.context(index).counts["shards_collected"]) for index in (0, 1)] == [False, True]
        await (await grid.client.forks("data")).delete("a", force=True)
        await grid.upkeep()
        assert pointers(grid, volume) == [0] * 6


async def test_a_relay_that_missed_a_pointer_gets_it_and_an_older_relay_takes_none(tmp_path, monkeypatch):
    async with quiet_grid(tmp_path / "grid") as grid:
        volume = await filled(grid, OLD)
        with monkeypatch.context() as patch:
            patch.setattr("relay.records.load_pointer", POINTER.load)
            fork = await forked(grid, "a", WORK)
        records = grid.context(0).records
        assert (pointers(grid, volume), records.pointer(volume.info.volume_id).pointer.commit.number) == ([0] * 6, 1)
        await grid.stop(5)
        await committed(fork, MORE)
        await grid.start(5)
        await grid.upkeep()
        assert pointers(grid, volume) == [1] * 6


async def test_a_commit_to_a_fork_asks_the_ledger_no_more_than_one_to_the_volume(tmp_path, monkeypatch):
    async with quiet_grid(tmp_path / "grid") as grid:
        volume = await filled(grid, OLD)
        await forked(grid, "a")
        assert pointers(grid, volume) == [0] * 6
        send, sent, counts = grid.client.ledger._send, [], []
        monkeypatch.setattr(grid.client.ledger, "_send", lambda *request: sent.append(request) or send(*request))
        for head in (await grid.client.open("data"), await grid.client.open("data@a")):
            sent.clear()
            await committed(head, WORK)
            counts.append(len(sent))
        assert 0 < counts[1] <= counts[0]


async def test_relays_list_pointers_in_pages_and_keep_a_bounded_number(tmp_path, monkeypatch):
    monkeypatch.setattr("relay.records._PAGE_BYTES", 1)
    monkeypatch.setattr("relay.records.MAX_FORK_POINTERS", 2)
    async with quiet_grid(tmp_path / "grid") as grid:
        await grid.client.create("data")
        for name in "abc":
            await forked(grid, name, {name: b""})
        assert await outcomes(grid) == {"data@a": "left", "data@b": "left"}
