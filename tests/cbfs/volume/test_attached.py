"""Volumes under runner tokens: what honest runners can do, and what becomes of the commits of others."""

import os
import random
from dataclasses import replace

import pytest
import trio

from cbfs.auth.tokens import AccessMode
from cbfs.errors import AuthError, ConflictError
from cbfs.ids import CommitId, JobId, ObjectId
from cbfs.jobs.attachments import AttachedVolume
from cbfs.manifest import layout, paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.inode import ROOT, Link
from cbfs.manifest.links import add_link, move_link
from cbfs.manifest.merge import Merged
from cbfs.tasks import task_group
from cbfs.volume import commit_writer, sealed_changes
from cbfs.volume.authorship import Action
from cbfs.volume.commit_writer import CommitWriter
from cbfs.volume.volume import Volume
from tests.support.attaching import PATIENT, hire
from tests.support.grid import open_grid
from tests.support.trees import stored_files

pytestmark = pytest.mark.slow

DAY = 86_400
KEPT = random.Random(1).randbytes(50_000)


@pytest.fixture
async def hired(tmp_path):
    async with open_grid(tmp_path, **PATIENT) as grid, hire(grid) as runner:
        volume = await grid.client.create("data")
        for path in ("a/own", "ab/own", "b/own", "outside"):
            await volume.put(path, KEPT)
        await volume.commit()
        yield runner


async def contents(volume):
    return {
        each.path: await volume.get(each.path) for each in await volume.list(recursive=True) if not each.is_directory
    }


async def seen_by_owner(hired):
    return await contents(await hired.grid.client.open("data"))


async def forge(hired, attached, edit=lambda draft: None, tamper=lambda request: request):
    """Commits with none of the checks that an honest runner makes of itself."""
    repository = await hired.client.attached_repository(attached)
    parent = await repository.latest()
    draft, uploader = Draft(repository.snapshot(parent)), repository.uploader()
    await trio.to_thread.run_sync(edit, draft)
    request = await trio.to_thread.run_sync(
        CommitWriter(repository, uploader, parent).write, Merged(draft, {}), CommitId.random(), "forged"
    )
    return (await repository.submit(parent, tamper(request))).volume.commit_number


def at(draft, path):
    return paths.resolve(draft, paths.split_path(path))


def delete_outside(draft):
    paths.remove_tree(draft, draft.inode(ROOT), b"outside", 1)


async def test_writers_under_their_own_prefixes_all_land_and_none_is_left_out(hired):
    async def work(attached, name, chance):
        volume = await hired.open(attached)
        for step in range(3):
            for index in range(30):
                await volume.put(f"{name}/{step}/{index}", chance.randbytes(chance.choice((0, 10, 3000))))
            await volume.remove(f"{name}/{step - 1}" if step else f"{name}/own", recursive=True)
            await volume.put(f"{name}/last", name.encode())
            await volume.commit()

    async with task_group() as nursery:
        for name in ("a", "ab", "b"):
            nursery.start_soon(work, await hired.attached(name), name, random.Random(name))
    volume = await hired.grid.client.open("data")
    found = await contents(volume)
    assert [found[f"{name}/last"] for name in ("a", "ab", "b")] == [b"a", b"ab", b"b"]
    assert len(found) == 1 + 3 * 31
    assert (volume.head.number, volume.repository.about_jobs()) == (10, ())
    assert (await hired.grid.client.ledger.tip(volume.info.volume_id)).review is None
    assert hired.grid.context(0).records.pointer(volume.info.volume_id).pointer.commit.number == 10
    assert (await volume.verify()).healthy


async def test_overlapping_write_prefixes_are_refused_and_the_ledger_sees_no_name(hired):
    volume = await hired.grid.client.open("data")
    await volume.put("confidential-folder/deeper/x", b"")
    await volume.commit()
    first = await hired.attached("confidential-folder")
    for prefix, mode in (("confidential-folder/deeper", AccessMode.WRITE_ONLY), ("/", AccessMode.READ_WRITE)):
        with pytest.raises(ConflictError, match=f"overlaps one that job {(await hired.job(first)).short}"):
            await hired.attached(prefix, mode)
    await hired.attached("confidential-folder", AccessMode.READ_ONLY)
    await hired.attached("confidential", AccessMode.WRITE_ONLY)
    await hired.jobs.cancel(first.token.terms.job_id)
    await hired.attached("confidential-folder/deeper")
    assert not [path for path, data in stored_files(hired.grid.home.path) if b"confidential" in data]


def _set_mode(path):
    return lambda draft: draft.change(at(draft, path), at(draft, path)._replace(mode=at(draft, path).mode | 0o777))


def _add(parent, name, **fields):
    def edit(draft):
        new = at(draft, "a/own")._replace(
            **{"number": draft.last_number + 1, "links": (), "size": 0, "allocated": 0} | fields
        )
        add_link(draft, new, at(draft, parent), name, 1)

    return edit


def _without_touching_parents(edit):
    def quietly(draft):
        edit(draft)
        for number, (before, after) in list(draft.changes.items()):
            if before and after and before.is_directory and (before.links, before.mode) == (after.links, after.mode):
                del draft.changes[number]

    return quietly


TRESPASSES = {
    "delete": delete_outside,
    "chmod of a sibling": _set_mode("ab/own"),
    "chmod of the root": _set_mode("/"),
    "new content": lambda draft: (
        draft.change(at(draft, "outside"), at(draft, "outside")),
        draft.set_content(at(draft, "outside").number, draft.content(at(draft, "b/own").number)),
    ),
    "create": _add("b", b"new"),
    "link in": lambda draft: add_link(draft, at(draft, "outside"), at(draft, "a"), b"stolen", 1),
    "move out": lambda draft: move_link(draft, at(draft, "a/own"), (at(draft, "a"), b"own"), (at(draft, "b"), b"x"), 1),
    "rename the prefix": lambda draft: draft.change(at(draft, "a"), at(draft, "a")._replace(links=(Link(ROOT, b"z"),))),
    "a name that climbs": _add("a", b"../escape"),
    "a name held twice": _add("a", b"own"),
    "a size that fills the volume": _add("a", b"big", size=2**36, allocated=2**36),
    "the last inode number": _add("a", b"far", number=2**64 - 1),
}


async def test_each_way_of_overstepping_is_left_out_and_stops_its_job(hired):
    before = await seen_by_owner(hired)
    for name, edit in TRESPASSES.items():
        attached = await hired.attached("a")
        number = await forge(hired, attached, _without_touching_parents(edit))
        volume = await hired.grid.client.open("data")
        assert volume.head.number == 1, name
        assert f"commit {number}, by runner {hired.address}" in volume.repository.about_jobs()[0]
        assert f"runner {hired.address} overstepped" in (await hired.job(attached)).reason
        assert await hired.client.ledger.runner_token(attached.token.terms.token_id) is None
    assert await seen_by_owner(hired) == before
    log = [entry.is_left_out async for entry in (await hired.grid.client.history("data")).log()]
    assert log == [True] * len(TRESPASSES) + [False]


async def test_forged_bookkeeping_is_left_out_too(hired, monkeypatch):
    repository = (await hired.grid.client.open("data")).repository
    snapshot = repository.snapshot(await repository.latest())
    outside = await trio.to_thread.run_sync(
        lambda: snapshot.content(at(snapshot, "outside").number)[0].source.object_id
    )
    honest = commit_writer.item_changes

    def dropping_a_name(draft, base):
        changes = honest(draft, base)
        changes.items[layout.child_key(Link(ROOT, b"outside"))] = None
        return changes

    def miscounting(draft, base):
        (changes := honest(draft, base)).live_bytes[outside] -= 1
        return changes

    def unreadable(request):
        hashes = tuple(ObjectId.random() for _ in range(6))
        pack = replace(request.head.pack, descriptor=replace(request.head.pack.descriptor, shard_hashes=hashes))
        return replace(request, head=replace(request.head, pack=pack))

    for items, tamper, fault in (
        (dropping_a_name, None, "does not match its inodes"),
        (miscounting, None, "catalog is wrong"),
        (honest, lambda request: replace(request, released=(*request.released, outside)), "told the ledger"),
        (honest, unreadable, "shards"),
    ):
        attached = await hired.attached("a")
        with monkeypatch.context() as patch:
            patch.setattr(commit_writer, "item_changes", items)
            await forge(hired, attached, _set_mode("a/own"), tamper or (lambda request: request))
        assert fault in (await hired.grid.client.open("data")).repository.about_jobs()[0]


async def test_a_runners_commit_names_its_job_and_can_claim_nothing_else(hired, monkeypatch):
    history, honest = await hired.grid.client.history("data"), CommitWriter._authorship
    for claim in ({"job": None}, {"job": JobId.random()}, {"action": Action.MERGE}):
        with monkeypatch.context() as patch:
            patch.setattr(CommitWriter, "_authorship", lambda *given, claim=claim: replace(honest(*given), **claim))
            await forge(hired, await hired.attached("a"), _set_mode("a/own"))
        assert "other than an edit by its job" in (await hired.grid.client.open("data")).repository.about_jobs()[0]
    await forge(hired, direct := await hired.attached("a"), _set_mode("a/own"))
    await leave(hired, sealed := await hired.attached("b", AccessMode.WRITE_ONLY), {"b/new": b"x"})
    await hired.grid.client.open("data")
    jobs = [each.token.terms.job_id for each in (sealed, direct)]
    assert [entry.job async for entry in history.log()] == [*jobs, None, None, None, None]
    assert [entry.number async for entry in history.log(path="a/own")] == [5, 1]
    assert (await history.undo("a/own", since=4, dry_run=True)).since == 1


async def test_honest_runners_build_past_a_trespass_and_nothing_is_collected_before_the_owner_looks(hired):
    grid, rogue, honest = hired.grid, await hired.attached("a"), await hired.attached("b")

    def delete_everything(draft):
        for name in (b"outside", b"a", b"ab"):
            paths.remove_tree(draft, draft.inode(ROOT), name, 1)
        paths.remove_tree(draft, at(draft, "b"), b"own", 1)

    before, volume = await seen_by_owner(hired), await hired.open(honest)
    await forge(hired, rogue, delete_everything)
    await volume.put("b/new", b"honest")
    await volume.commit()
    assert await contents(volume) == before | {"b/new": b"honest"}
    await forge(hired, rogue, delete_everything)
    for each in (rogue, honest):
        await hired.jobs.cancel(each.token.terms.job_id)
    await grid.advance(30 * DAY)
    await grid.advance(1)
    await grid.upkeep()
    owners = await grid.client.open("data")
    assert await contents(owners) == before | {"b/new": b"honest"}
    await owners.put("later", b"x")
    assert (await owners.commit()).number == 5
    await grid.advance(2 * DAY)
    await grid.upkeep()
    owners = await grid.client.open("data")
    assert await contents(owners) == before | {"b/new": b"honest", "later": b"x"}
    assert (report := await owners.verify()).healthy
    assert report.objects == owners.info.object_count == len(grid.shard_files(0))


async def test_a_runner_cannot_undo_anothers_commit_by_building_on_an_older_one(hired):
    rogue = await hired.client.attached_repository(await hired.attached("a"))
    old, volume = await rogue.latest(), await hired.open(await hired.attached("b"))
    await volume.put("b/new", KEPT)
    last = await volume.commit()
    parent = replace(old, left_out_to=(last.number, last.root))
    writer = CommitWriter(rogue, rogue.uploader(), parent)
    await rogue.submit(
        parent,
        await trio.to_thread.run_sync(writer.write, Merged(Draft(rogue.snapshot(old)), {}), CommitId.random(), "undo"),
    )
    owners = await hired.grid.client.open("data")
    assert await owners.get("b/new") == KEPT
    await owners.commit("on top")
    assert (await owners.verify()).objects == owners.info.object_count


async def test_an_honest_runner_does_not_follow_a_file_that_its_owner_moved_out(hired):
    attached = await hired.attached("a")
    volume, owners = await hired.open(attached), await hired.grid.client.open("data")
    await owners.edit(
        lambda draft: move_link(draft, at(draft, "a/own"), (at(draft, "a"), b"own"), (at(draft, "b"), b"x"), 1)
    )
    await owners.commit()
    await volume.put("a/own", b"edited")
    with pytest.raises(AuthError, match="moved or removed"):
        await volume.commit()
    assert not (await hired.job(attached)).has_ended


async def leave(hired, attached, files):
    repository = await hired.client.attached_repository(attached)
    volume = Volume(repository, await repository.load(None))
    for path, data in files.items():
        await volume.put(path, data)
    await volume._send_data()
    await sealed_changes.leave(
        repository, attached.token.terms.token_id, volume._draft, volume._uploader, CommitId.random()
    )


async def test_a_sealed_change_waits_for_weeks_and_is_folded_in_once(hired):
    grid, before, big = hired.grid, await seen_by_owner(hired), os.urandom(5 * 2**20)
    attached = await hired.attached("a", AccessMode.WRITE_ONLY)
    with pytest.raises(AuthError, match="WRITE_ONLY"):
        await hired.open(attached)
    await leave(hired, attached, {"a/own": b"replaced", "a/deep/big": big, "b/own": b"not its own"})
    await leave(hired, attached, {"a/deep": b"a file where a directory is"})
    assert await contents(await grid.client.open("data", read_only=True)) == before
    await hired.jobs.cancel(attached.token.terms.job_id)
    await grid.advance(30 * DAY)
    await grid.advance(1)
    await grid.upkeep()
    async with task_group() as nursery:
        for _ in range(2):
            nursery.start_soon(grid.client.open, "data")
    # The loser's uploads are orphans from when a relay first sees them.
    await grid.upkeep()
    await grid.advance(2 * DAY)
    await grid.upkeep()
    found = await contents(volume := await grid.client.open("data"))
    assert found.pop(next(path for path in found if "conflict" in path)) == b"a file where a directory is"
    assert found == before | {"a/own": b"replaced", "a/deep/big": big}
    assert (volume.head.number, volume.repository.waiting_changes) == (3, ())
    assert (await volume.verify()).objects == volume.info.object_count == len(grid.shard_files(0))


async def test_a_job_can_be_diffed_and_undone_for_a_week(hired):
    grid, attached = hired.grid, await hired.attached("a")
    volume, before = await hired.open(attached), await seen_by_owner(hired)
    await volume.remove("a/own")
    await volume.put("a/new", b"x")
    await volume.commit()
    await hired.jobs.cancel(attached.token.terms.job_id)
    owners = await grid.client.open("data")
    for path in ("ab", "b", "outside"):
        await owners.remove(path, recursive=True)
    await owners.commit()
    await grid.advance(6 * DAY)
    await grid.upkeep()
    job = await hired.job(attached)
    given = await AttachedVolume.open(grid.client, job.job_id, job.attachments[0])
    assert [(each.kind, each.path) for each in await given.diff()] == [("added", "a/new"), ("removed", "a/own")]
    await given.undo()
    assert await seen_by_owner(hired) == {"a/own": before["a/own"]}


async def test_a_snapshot_is_restored_after_the_commits_that_followed_it_are_collected(hired):
    grid, before = hired.grid, await seen_by_owner(hired)
    await (await grid.client.history("data")).create_snapshot("kept")
    volume = await grid.client.open("data")
    for path in ("a", "ab", "b", "outside"):
        await volume.remove(path, recursive=True)
        await volume.commit()
    await grid.advance(2 * DAY)
    await grid.upkeep()
    await (await grid.client.history("data")).restore("kept")
    assert await seen_by_owner(hired) == before
