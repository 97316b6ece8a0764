"""Forks through the library, on real relays and a real ledger."""

import pickle
from contextlib import nullcontext
from dataclasses import replace

import pytest

from cbfs import ConflictError, MergeConflictError, NotFoundError
from cbfs.auth.tokens import AccessMode
from cbfs.builtin_errors import with_builtin_base
from cbfs.errors import IntegrityError, InvalidError, UnavailableError
from cbfs.forks.results import Conflict, ConflictKind
from cbfs.ids import CommitId
from cbfs.manifest.draft import Draft, EmptyView
from cbfs.volume.publish import Publisher
from mount.cache.directory import CacheDirectory
from mount.cache.saved_head import SavedHead
from tests.support.attaching import PATIENT, hire
from tests.support.custody import PAST_A_DAY, assert_whole, committed, filled, quiet_grid, shards_on_disk
from tests.support.trees import noise

LINES = b"".join(b"line %d\n" % number for number in range(100))
START = {"big": noise(50_000), "text": LINES}


@pytest.fixture
async def grid(tmp_path):
    async with quiet_grid(tmp_path / "grid", **PATIENT) as opened:
        yield opened


@pytest.fixture
async def forks(grid):
    await filled(grid, START)
    forks = await grid.client.forks("data")
    await forks.create("try")
    return forks


async def write(grid, name, files):
    return await committed(await grid.client.open(name), files)


async def files_of(grid, name="data"):
    volume = await grid.client.open(name)
    return {each.path: await volume.get(each.path) for each in await volume.list(recursive=True) if each.size}


async def unmerged(forks, name="try"):
    return [change.path for change in (await forks.diff(name)).changes]


async def collect(grid):
    for blocks in (0, PAST_A_DAY):
        await grid.advance(blocks)
        await grid.upkeep()


async def test_making_a_fork_stores_nothing_and_it_can_start_from_the_past_or_from_a_fork(grid, forks):
    await write(grid, "data", {"later": b"parent"})
    await write(grid, "data@try", {"own": b"fork"})
    before = shards_on_disk(grid)
    await forks.create("past", "HEAD~1")
    await forks.create("inner", parent="try")
    assert shards_on_disk(grid) == before
    assert [await files_of(grid, f"data@{name}") for name in ("past", "inner")] == [START, START | {"own": b"fork"}]
    listed = [(each.name, each.parent, each.origin) for each in await forks.list()]
    assert listed == [("inner", "try", 2), ("past", None, 1), ("try", None, 1)]
    await write(grid, "data@inner", {"deep": b"inner"})
    await forks.merge("inner")
    assert (await unmerged(forks), await files_of(grid)) == (["deep", "own"], START | {"later": b"parent"})
    log = [(each.number, each.fork) async for each in (await grid.client.history("data", fork="inner")).log()]
    assert log == [(3, "inner"), (2, "try"), (1, "")]


@pytest.mark.slow
async def test_merging_by_path_again_and_in_both_directions_takes_only_what_is_new(grid, forks):
    first, last = LINES.replace(b"line 1\n", b"first\n"), LINES.replace(b"line 99\n", b"last\n")
    await write(grid, "data", {"text": first})
    await write(grid, "data@try", {"text": last, "new": noise(9000, 1)})
    assert (await forks.merge("try", dry_run=True)).commit is None
    assert ((await forks.merge("try", ["new"])).commit, await unmerged(forks)) == (3, ["text"])
    assert (await forks.merge("try")).changed == ("text",)
    assert (await unmerged(forks), (await forks.merge("try")).commit) == ([], None)
    assert (await forks.list())[0].is_merged
    await (volume := await grid.client.open("data")).remove("new")
    await volume.commit()
    await write(grid, "data@try", {"more": b"more"})
    await forks.update("try")
    assert await unmerged(forks) == ["more"]
    await forks.merge("try")
    expected = START | {"text": first.replace(b"line 99\n", b"last\n"), "more": b"more"}
    assert await files_of(grid) == await files_of(grid, "data@try") == expected


async def test_a_conflict_changes_nothing(grid, forks):
    head = (await write(grid, "data", {"text": b"ours\n"})).head
    await write(grid, "data@try", {"text": b"theirs\n", "other": b"other"})
    with pytest.raises(MergeConflictError, match="text: both sides changed the same lines") as raised:
        await forks.merge("try")
    assert ((await grid.client.open("data")).head, await unmerged(forks)) == (head, ["other", "text"])
    copy = pickle.loads(pickle.dumps(with_builtin_base(raised.value)))
    assert (copy.conflicts, str(copy)) == ((Conflict("text", ConflictKind.LINES),), str(raised.value))


async def test_a_merge_that_is_undone_counts_as_unmerged_again(grid, forks):
    await write(grid, "data@try", {"new": b"new"})
    await forks.merge("try")
    await (await grid.client.history("data")).undo()
    assert (await files_of(grid), await unmerged(forks), (await forks.list())[0].is_merged) == (START, ["new"], False)
    await forks.update("try")
    await forks.merge("try")
    assert await files_of(grid) == START | {"new": b"new"}


@pytest.mark.slow
async def test_the_base_follows_an_undo_past_an_update_and_an_undo_of_the_undo(grid, forks):
    history = await grid.client.history("data")
    await write(grid, "data@try", {"text": b"experiment\n"})
    await forks.merge("try")
    await write(grid, "data", {"other": b"other"})
    await forks.update("try")
    await history.restore(1, "text")
    assert await unmerged(forks) == ["text"]
    await history.undo()
    assert await unmerged(forks) == []
    await write(grid, "data@try", {"text": LINES})
    await forks.merge("try")
    assert await files_of(grid) == START | {"other": b"other"}


@pytest.mark.slow
@pytest.mark.parametrize("mover", ["data", "data@b"])
async def test_undoing_a_path_unmerges_it_when_one_side_has_moved_its_directory(grid, forks, mover):
    await write(grid, "data", {"old/text": LINES})
    await forks.create("b")
    await write(grid, "data", {"old/text": b"parent\n" + LINES})
    await (volume := await grid.client.open(mover)).rename("old", "new")
    await volume.commit()
    named = "old/text" if mover == "data" else "old/added"
    await write(grid, "data@b", {named: LINES + b"fork\n"})
    await forks.merge("b", [named])
    merged = await files_of(grid)
    await (await grid.client.history("data")).undo("new" if mover == "data" else "old")
    assert await files_of(grid) != merged
    await forks.merge("b", [named])
    assert await files_of(grid) == merged


@pytest.mark.slow
async def test_deleting_drops_a_build_output_that_was_passed_over_but_no_database_or_setting(grid, forks):
    await write(grid, "data@try", {".gitignore": b"*.o\n*.db\n.env\n"})
    for name, data in (("a.o", b"\0"), ("app.db", b"\0"), (".env", b"")):
        for head in ("data", "data@try"):
            await write(grid, head, {name: data + head.encode()})
        assert (await forks.merge("try")).passed_over[0] == name
        with nullcontext() if name == "a.o" else pytest.raises(ConflictError, match=f"leaves out, such as {name}"):
            await forks.delete("try", dry_run=True)


@pytest.mark.slow
async def test_a_snapshot_in_a_fork_or_from_before_it_is_restored_after_collection(grid, forks):
    await (await grid.client.history("data")).create_snapshot("start")
    await write(grid, "data@try", {"own": b"own"})
    await (history := await grid.client.history("data@try")).create_snapshot("good")
    for ref in ("good", 0):
        await history.restore(0)
        await history.restore(ref)
    await collect(grid)
    async with grid.connect(grid.identity) as client:
        await (await client.history("data@try")).restore("good")
    assert (await files_of(grid, "data@try"), await history.resolve("start")) == (START | {"own": b"own"}, 1)


async def test_a_runner_cannot_name_a_live_object_of_a_fork_so_that_leaving_it_out_releases_that(grid, forks):
    volume = await write(grid, "data@try", {"out/keep": b"", "precious": noise(9000, 5)})
    entries = await volume.repository.objects(await volume.repository.latest())
    [live] = [entry.stored.object_id for entry in entries if entry.live_bytes == 9000]
    async with hire(grid) as hired:
        runners = await hired.open(await hired.attached("out", name="data@try"))
        submit = runners.repository.submit
        runners.repository.submit = lambda parent, request: submit(parent, replace(request, revived=(live,)))
        with pytest.raises(InvalidError, match="not a released one"):
            await committed(runners, {"out/result": b"result"})


async def test_a_commit_that_lands_during_a_merge_is_merged_too(grid, forks, monkeypatch):
    await write(grid, "data@try", {"text": LINES + b"fork\n"})
    ledger, send = grid.client.ledger, grid.client.ledger.merge_fork

    async def late(*arguments):
        monkeypatch.undo()
        await write(grid, "data", {"text": b"parent\n" + LINES})
        return await send(*arguments)

    monkeypatch.setattr(ledger, "merge_fork", late)
    await forks.merge("try")
    assert (await files_of(grid))["text"] == b"parent\n" + LINES + b"fork\n"


@pytest.mark.parametrize("arrives", [False, True])
async def test_a_merge_that_is_cut_off_leaves_the_old_tree_or_the_new(grid, forks, monkeypatch, arrives):
    await write(grid, "data@try", {"new": noise(9000, 1)})
    send = grid.client.ledger.merge_fork

    async def cut_off(*arguments):
        monkeypatch.undo()
        if arrives:
            await send(*arguments)
        raise UnavailableError("no answer")

    monkeypatch.setattr(grid.client.ledger, "merge_fork", cut_off)
    with pytest.raises(UnavailableError):
        await forks.merge("try")
    assert ("new" in await files_of(grid), await unmerged(forks)) == (arrives, [] if arrives else ["new"])
    await forks.merge("try")
    assert (await grid.client.open("data")).head.number == 2


async def test_deleting_refuses_to_lose_work(grid, forks):
    volume = await write(grid, "data@try", {"new": b"new"})
    with pytest.raises(ConflictError, match="unmerged changes to 1 path, such as new"):
        await forks.delete("try")
    await forks.merge("try")
    await (history := await grid.client.history("data@try")).create_snapshot("kept")
    with pytest.raises(ConflictError, match="snapshot kept"):
        await forks.delete("try")
    await history.delete_snapshot("kept")
    await forks.delete("try", dry_run=True)
    await forks.delete("try")
    await volume.put("late", b"late")
    with pytest.raises(NotFoundError, match="fork try of data was deleted"):
        await volume.commit()
    with pytest.raises(NotFoundError, match="no fork named try"):
        await forks.diff("try")


@pytest.mark.slow
async def test_collection_keeps_what_forks_need_and_frees_what_a_dropped_one_had(grid, forks):
    own, new = {"own": noise(300_000, 1)}, {"big": noise(40_000, 2)}
    await forks.create("merged")
    await write(grid, "data@try", own)
    await write(grid, "data@merged", new)
    await forks.merge("merged")
    await forks.delete("merged")
    await collect(grid)
    await assert_whole(grid, START | own, "data@try")
    stored = grid.stored_bytes()
    await forks.delete("try", force=True)
    assert (await grid.client.open("data")).info.raw_size_bytes < 110_000
    await collect(grid)
    assert grid.stored_bytes() < stored - 450_000
    await assert_whole(grid, START | new)


@pytest.mark.slow
async def test_verify_and_the_relays_repair_what_only_a_fork_has(grid, forks):
    before = shards_on_disk(grid).keys()
    await write(grid, "data@try", {"own": noise(30_000, 1)})
    own = [path for path in shards_on_disk(grid).keys() - before if path.suffix == ".0"]
    await grid.upkeep()
    for path in own:
        path.unlink()
    assert (await (await grid.client.open("data")).verify()).degraded == len(own) == 3
    await grid.upkeep()
    assert (await (await grid.client.open("data")).verify()).healthy


@pytest.mark.slow
async def test_compaction_leaves_shared_packs_alone_and_frees_a_forks_own(grid):
    many = {f"file-{number}": noise(20_000, number) for number in range(10)}
    await filled(grid, many)
    await (forks := await grid.client.forks("data")).create("try")

    async def freed_after_thinning(name, prefix):
        volume = await grid.client.open(name)
        for number in range(1, 10):
            await volume.remove(f"{prefix}file-{number}")
        await volume.commit()
        return (await volume.compact()).freed_bytes

    assert [await freed_after_thinning(name, "") for name in ("data", "data@try")] == [0, 0]
    await write(grid, "data@try", {f"own-{path}": data for path, data in many.items()})
    assert await freed_after_thinning("data@try", "own-") >= 180_000
    await forks.merge("try")
    await collect(grid)
    await assert_whole(grid, {"file-0": many["file-0"], "own-file-0": many["file-0"]})


@pytest.mark.slow
async def test_a_job_writes_to_the_fork_that_it_attached_and_holds_it(grid, forks):
    await (volume := await grid.client.open("data@try")).mkdir("out")
    await volume.commit()
    async with hire(grid) as hired:
        attached = await hired.attached("out", AccessMode.READ_WRITE, name="data@try")
        await committed(await hired.open(attached), {"out/result": noise(5000, 1)})
        await committed(await hired.open(attached), {"out/second": b"second"})
        with pytest.raises(ConflictError, match="a job writes to fork try"):
            await forks.delete("try", force=True)
        assert (await files_of(grid), await unmerged(forks)) == (START, ["out/result", "out/second"])
        latest = await anext((await grid.client.history("data@try")).log())
        assert (latest.fork, latest.job) == ("try", attached.token.terms.job_id)
    await forks.merge("try")
    assert (await files_of(grid))["out/result"] == noise(5000, 1)


async def test_work_on_a_commit_that_the_ledger_lacks_is_refused_unless_the_fork_was_made_again(grid, forks, tmp_path):
    cache, first = CacheDirectory(tmp_path), SavedHead(*await grid.client.head("data@try"))
    first.save(cache)
    cache.unsent_marker.touch()
    assert not first.save(cache).is_remade
    base = (await (await write(grid, "data@try", {"gone": b"gone"})).repository.latest()).head.revision
    await forks.delete("try", force=True)
    await forks.create("try")
    second, repository = SavedHead(*await grid.client.head("data@try")), (await grid.client.open("data@try")).repository
    assert [second.save(cache).is_remade, second.save(cache).is_remade] == [True, True]
    with pytest.raises(ConflictError, match="another volume"):
        SavedHead(*await grid.client.head("data")).save(cache)
    cache.unsent_marker.unlink()
    assert not second.save(cache).is_remade
    publisher = Publisher(repository, Draft(EmptyView()), base, CommitId.random(), repository.read_extent)
    with pytest.raises(IntegrityError, match="no longer has commit 2"):
        await publisher.publish(repository.uploader())
