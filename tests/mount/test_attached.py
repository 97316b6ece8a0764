"""A mount's tree and sync under a runner's token, with no kernel."""

import errno
import random
from contextlib import asynccontextmanager, suppress
from functools import partial

import pytest

from cbfs.manifest import paths
from cbfs.manifest.inode import ROOT
from cbfs.tasks import background_tasks
from mount.cache.directory import CacheDirectory
from mount.fs.tree import FsError
from mount.session import Session
from mount.settings import CacheSettings
from mount.sync import syncer
from mount.sync.worker import SyncWorker
from tests.support.attaching import PATIENT, hire
from tests.support.calls import Calls
from tests.support.grid import open_grid


@pytest.fixture
async def hired(tmp_path):
    async with open_grid(tmp_path, **PATIENT) as grid, hire(grid) as runner:
        volume = await grid.client.create("data")
        for path in ("a/own", "b/own", "outside"):
            await volume.put(path, random.Random(path).randbytes(300_000))
        await volume.commit()
        yield runner


@asynccontextmanager
async def mounted(client, directory, prefix, attached=None):
    async def attach():
        return attached

    settings = CacheSettings("data", directory, sync_interval=86_400)
    with CacheDirectory(directory).locked():
        worker = SyncWorker(client, settings, attach=attach if attached else None)
        async with Session.open(settings, worker) as session, background_tasks() as nursery:
            session.syncer.kernel_is_attached = True
            nursery.start_soon(session.syncer.run)
            await session.commit(None)
            top = await session.pieces.retrying(lambda: paths.resolve(session.tree.state.draft, (prefix.encode(),)))
            session.tree.identities.redirect({ROOT: top.number})
            yield session, Calls(session.tree)


def act(calls, handles, seed):
    chance = random.Random(seed)
    path, other = ("/".join(chance.choices("xyz", k=chance.choice((1, 1, 2, 2, 3)))) for _ in range(2))
    data = chance.choice((chance.randbytes, chance.randbytes, bytes))(chance.choice((1, 40, 3000, 70_000)))
    place = chance.choice((0, 1, 2000, 50_000, 2**24 - 5, 2**30))
    actions = [
        *[partial(calls.save, path, data), partial(calls.mkdir, path), partial(calls.rename, path, other)] * 2,
        *(partial(each, path) for each in (calls.unlink, calls.rmdir)),
        partial(calls.link, path, other),
        partial(calls.chmod, chance.choice(("", path)), chance.choice((0o700, 0o755))),
        *[lambda: handles.append(calls.open(path))] * 2,
    ]
    if handles:
        handle = chance.choice(handles[-4:])
        actions += [partial(calls.pwrite, handle, data, place), partial(calls.ftruncate, handle, place)] * 2
    with suppress(FsError):
        chance.choice(actions)()


async def test_random_work_beside_the_owner_and_another_job_is_never_left_out(hired, tmp_path):
    chance, owner = random.Random(1), hired.grid.client
    async with (
        mounted(hired.client, tmp_path / "first", "a", await hired.attached("a")) as first,
        mounted(hired.client, tmp_path / "second", "b", await hired.attached("b")) as second,
        mounted(owner, tmp_path / "owner", "a") as owners,
    ):
        writers = [(*each, []) for each in (first, second, owners)]
        for _ in range(15):
            for session, calls, handles in writers:
                for _ in range(chance.choice((0, 3, 12))):
                    await session.pieces.retrying(partial(act, calls, handles, chance.random()))
            await chance.choice(writers)[0].commit(None)
            if chance.random() < 0.15:
                await (await owner.open("data")).compact()
        for session, _, _ in writers:
            await session.commit(None)
            assert not session.syncer.about_jobs
    volume = await owner.open("data")
    assert not volume.repository.about_jobs()
    assert {job.state.name async for job in hired.jobs.chain.submitted()} == {"RUNNING"}
    assert (await volume.verify()).healthy


async def test_overwrites_use_up_a_quota_once_they_are_sent(hired, tmp_path):
    async with mounted(hired.client, tmp_path / "job", "a", await hired.attached("a", quota=100_000)) as (
        session,
        calls,
    ):
        handle = await session.pieces.retrying(partial(calls.open, "own"))

        async def write(size, offset):
            await session.pieces.retrying(partial(calls.pwrite, handle, b"x" * size, offset))

        for _ in range(5):
            await write(60_000, 0)
        with pytest.raises(FsError):
            await write(60_000, 60_000)
        await session.commit(None)
        await write(30_000, 0)
        with pytest.raises(FsError) as refusal:
            await write(30_000, 30_000)
        assert (refusal.value.errno, session.tree.has_met_limit) == (errno.EDQUOT, True)


@pytest.mark.parametrize("sends_early", [True, False])
async def test_many_changes_are_not_sent_early_by_a_job_that_may_be_stopped(hired, tmp_path, monkeypatch, sends_early):
    monkeypatch.setattr(syncer, "_CHANGES_FOR_EARLY_SYNC", 1)
    async with mounted(hired.client, tmp_path / "job", "a", await hired.attached("a")) as (session, calls):
        session.syncer.sends_early = sends_early
        await session.pieces.retrying(partial(calls.save, "half", b"done"))
        wanted = session.syncer._wanted
        await session.syncer.watch_pressure()
        assert wanted.is_set() == sends_early
