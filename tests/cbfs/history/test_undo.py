import time
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from cbfs import Action, History, InvalidError, NotFoundError
from cbfs.volume import volume as volume_module
from cbfs.volume.catalog import Tally
from tests.cbfs.history.test_history import files


class Project:
    """A volume whose changes are dated from an hour ago, by a clock that the test moves."""

    def __init__(self, volume, history):
        self.volume, self.history = volume, history
        self.now_ns = time.time_ns() - 3600 * 10**9

    async def change(self, seconds_later, contents, *, commit=True):
        self.now_ns += seconds_later * 10**9
        for path, data in contents.items():
            await (self.volume.remove(path, recursive=True) if data is None else self.volume.put(path, data))
        if commit:
            await self.volume.commit()

    async def files(self):
        await self.volume.refresh()
        return await files(self.volume)

    async def base_of_undo(self, path="", **options):
        undone = await self.history.undo(path, dry_run=True, **options)
        return undone.since if undone.changes else None


@pytest.fixture
async def project(grid, monkeypatch):
    project = Project(await grid.client.create("data"), await grid.client.history("data"))
    monkeypatch.setattr(volume_module, "time", SimpleNamespace(time_ns=lambda: project.now_ns))
    return project


async def test_undo_takes_back_one_burst_under_one_path_and_twice_puts_it_back(project):
    history = project.history
    assert (await history.undo()).committed is None
    await project.change(0, {"a/edited": b"1", "a/gone": b"1", "a/moved": b"1", "b/other": b"1"})
    await project.change(20, {"b/other": b"2"})
    await project.change(10, {"a/edited": b"2"})
    await project.change(29, {"a/gone": None, "a/new": b"2", "b/other": b"3"})
    await project.volume.rename("a/moved", "b/moved")
    await project.change(0, {})
    await project.change(100, {"b/other": b"4"})
    before = await project.files()
    assert [await project.base_of_undo(path) for path in ("a", "b", "a/gone")] == [2, 5, 3]
    with pytest.raises(NotFoundError, match="absent is not in the volume"):
        await project.base_of_undo("absent")
    assert await project.files() == before

    undone = await history.undo("a")
    assert undone.committed.number == 7
    assert [(each.kind, each.path) for each in undone.changes] == [
        ("modified", "a/edited"), ("added", "a/gone"), ("added", "a/moved"), ("removed", "a/new"),
    ]  # fmt: skip
    assert await project.files() == {
        "a/edited": b"1",
        "a/gone": b"1",
        "a/moved": b"1",
        "b/moved": b"1",
        "b/other": b"4",
    }
    await history.undo("a")
    assert await project.files() == before
    await history.undo("a", since=0, keep_directory=True)
    await project.volume.refresh()
    assert await project.volume.list("a") == []
    await history.undo("a", since="2h")
    await project.volume.refresh()
    assert not await project.volume.exists("a")


async def test_what_ends_a_burst_and_what_does_not_count(project):
    await project.change(0, {"file": b"1", ".git/index": b"1"})
    await project.volume.put("file", b"merged")
    await project.volume.commit_as(Action.MERGE, "")
    await project.change(1, {".git/index": b"2", ".git/index.lock": b""})
    assert await project.base_of_undo() == 1
    await project.change(1, {".git/refs/heads/index": b"a branch"})
    assert await project.base_of_undo() == 3

    await project.change(60, {"file.swp": b""})
    await project.change(1, {"file.swp": None})
    assert await project.base_of_undo() == 3
    await project.change(1, {"early": b""}, commit=False)
    await project.change(30, {"late": b""})
    assert await project.base_of_undo() == 6


async def test_a_commit_that_lands_during_an_undo_is_kept(project, monkeypatch):
    await project.change(0, {"one": b"1", "two": b"1"})
    await project.change(60, {"one": b"2", "two": b"2", "new/file": b"2"})
    reverse = History._reverse

    async def overtaken(*arguments):
        await project.change(1, {"two": b"3", "new/theirs": b"3"})
        return await reverse(*arguments)

    monkeypatch.setattr(History, "_reverse", overtaken)
    await project.history.undo()
    found = await project.files()
    assert found.pop(next(path for path in found if "conflict" in path)) == b"1"
    assert found == {"one": b"1", "two": b"3", "new/theirs": b"3"}


async def test_what_comes_back_is_newer_than_ignored_outputs_and_keeps_its_order(project):
    await project.change(0, {".git/HEAD": b"ref: refs/heads/main\n", ".gitignore": b"*.o\n"}, commit=False)
    changed = ("z.y", "a.c", "a.o", ".git/ORIG_HEAD")
    for name in changed:
        await project.change(1, {name: b"old"}, commit=name == changed[-1])

    async def times():
        await project.volume.refresh()
        return {entry.path: entry.mtime_ns for entry in await project.volume.list(recursive=True)}

    old = await times()
    history = History(project.history._repository, clock=lambda: 2 * 10**12)
    for put_back in (history.undo, lambda: history.restore(1, touch=True)):
        await project.change(60, dict.fromkeys(changed, b"new"))
        assert {each.path for each in await history.preview_restore(1)} == set(changed)
        await put_back()
        new = await times()
        assert 2 * 10**18 <= new["z.y"] < new["a.c"] < 2 * 10**18 + 10**6
        assert [new[name] for name in changed[2:]] == [old[name] for name in changed[2:]]
        assert new[".gitignore"] == old[".gitignore"]


async def test_the_log_of_a_path_has_only_what_changed_there(project):
    volume, history = project.volume, project.history
    await project.change(0, {"top/a/one": b"1", "top/a/two": b"1", "top/ab": b"1"})
    await project.change(0, {"top/ab": b"2"})
    await project.change(0, {"top/a/one": b"2"})
    for source, target in (("top/a/two", "two"), ("top", "moved")):
        await volume.rename(source, target)
        await volume.commit()

    async def log(path, limit=None):
        return [(entry.number, entry.tally, entry.where) async for entry in history.log(limit, path)]

    whole = [(5, Tally(0, 0, 1), "top/a"), (4, Tally(0, 0, 1), "top/a/two"), (3, Tally(0, 1, 0), "top/a/one")]
    assert await log("top/a") == [*whole, (1, Tally(3, 0, 0), "top/a")]
    assert await log("top/a", 3) == whole
    assert await log("moved/ab") == [(5, Tally(1, 0, 0), "moved/ab")]
    assert await log("absent") == []


@pytest.mark.slow
async def test_undo_and_the_log_of_a_path_stop_at_expired_history(project, grid):
    for number in range(3):
        await project.change(1, {"file": b"%d" % number})
    await grid.advance(2 * 86_400)
    undone = await project.history.undo()
    assert (undone.committed, undone.reached_expired) == (None, True)
    await project.change(1, {"file": b"recent"})
    log = [(entry.number, entry.is_expired) async for entry in project.history.log(path="file")]
    assert log == [(4, False), (3, False), (2, True)]
    with pytest.raises(NotFoundError, match="commit 1 has expired"):
        await project.history.undo(since=1)
    assert (await project.history.undo()).reached_expired
    assert await project.files() == {"file": b"2"}


async def test_a_time_names_the_last_commit_up_to_it(project, monkeypatch):
    for number in range(7):
        await project.volume.commit(str(number))
    made = [project.volume.info.created_at_ms, *[each.time_ms async for each in project.history.log()][::-1]]
    history = History(project.history._repository, clock=lambda: made[7] + 60_000)

    async def at(time_ms):
        return await history.resolve(datetime.fromtimestamp((time_ms + 0.5) / 1000, UTC))

    assert [await at(each) for each in made] == [*range(8)]
    assert [await at(each - 1) for each in made] == [0, *range(7)]
    assert [await history.resolve(ref) for ref in ("1m ago", "60001ms ago", "yesterday")] == [7, 6, 0]
    await history.create_snapshot("yesterday", 2)
    assert await history.resolve("yesterday") == 2
    with pytest.raises(InvalidError, match="future"):
        await at(made[7] + 60_001)
    with pytest.raises(NotFoundError, match="write '10m ago'"):
        await history.resolve("10m")

    ledger = project.history._repository.ledger
    recorded = ledger.commit_record
    monkeypatch.setattr(
        ledger, "commit_record", lambda head, number: recorded(head, 99 if number in (4, 5) else number)
    )
    assert [await at(made[number]) for number in (0, 1, 2, 6, 7)] == [0, 1, 2, 6, 7]
    with pytest.raises(NotFoundError, match="lost when the volume was recovered"):
        await at(made[4])
