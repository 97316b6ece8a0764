"""A disk that fails a sync as Linux does: the pages that were not written stay readable, and are marked clean."""

import errno
import os
import shutil
from contextlib import suppress
from pathlib import Path

import pytest

from cbfs.durable import make_directory
from mount.cache import spool
from mount.cache.durability import Durability
from mount.settings import CacheSettings
from mount.unmounted import publish_cache, stage
from tests.support.trees import noise
from tests.support.writers import Shared, Writer

pytestmark = pytest.mark.logs_errors

PAGE = 4096
OLD, NEW = noise(50_000, 1), noise(50_000, 2)


class Disk:
    """`stored` is what a power cut would leave: each file's bytes and each directory's names, by inode number."""

    def __init__(self, monkeypatch):
        self.failing = lambda path: False
        self.stored, self.dirty, self.dropped, self.held = {}, {}, {}, {}
        self._pwrite = os.pwrite
        monkeypatch.setattr(os, "pwrite", self.pwrite)
        monkeypatch.setattr(os, "fsync", self.sync)
        monkeypatch.setattr(os, "fdatasync", self.sync)

    def hold(self, path):
        """An open descriptor keeps the inode's number from being given to another file."""
        number = os.stat(path).st_ino
        if number not in self.held:
            self.held[number] = os.open(path, os.O_RDONLY)
        return number

    def fail_once(self, matches):
        def failing(path):
            if matches(path):
                self.failing = lambda _: False
            return matches(path)

        self.failing = failing

    def pwrite(self, descriptor, data, position):
        pages = range(position // PAGE * PAGE, position + len(data), PAGE)
        self.dirty.setdefault(self.hold(f"/proc/self/fd/{descriptor}"), set()).update(pages)
        return self._pwrite(descriptor, data, position)

    def sync(self, file):
        link = Path(f"/proc/self/fd/{file if isinstance(file, int) else file.fileno()}")
        number, fails = self.hold(link), self.failing(link.readlink())
        if link.is_dir():
            names = {(path.name, self.hold(path)) for path in link.iterdir() if path.is_file()}
            if fails:
                self.dropped.setdefault(number, set()).update(names - self.stored.get(number, set()))
            else:
                self.stored[number] = names - self.dropped.get(number, set())
        elif pages := self.dirty.pop(number, None):
            content = link.read_bytes()
            stored = self.stored[number] = self.stored.get(number, bytearray()).ljust(len(content), b"\0")
            for page in () if fails else pages:
                stored[page : page + PAGE] = content[page : page + PAGE]
        if fails:
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    def evict(self, directory):
        for path in directory.iterdir():
            path.write_bytes(self.stored.get(self.hold(path), b""))

    def after_power_cut(self, writer):
        copy = writer.directory.path.with_name("copy")
        shutil.rmtree(copy, ignore_errors=True)
        for name in (".", "journal", "spool"):
            (copy / name).mkdir()
            for entry, number in self.stored.get(self.hold(writer.directory.path / name), ()):
                (copy / name / entry).write_bytes(self.stored.get(number, b""))
        again = Writer(writer.shared, copy, b"next boot")
        again.state.close()
        return again


@pytest.fixture
def disk(monkeypatch):
    disk = Disk(monkeypatch)
    yield disk
    for descriptor in disk.held.values():
        os.close(descriptor)


@pytest.fixture
def writer(disk, tmp_path):
    opened = Writer(Shared(), tmp_path / "cache")
    opened.fsync()
    yield opened
    opened.state.close()


def in_spool(path):
    return path.parent.name == "spool"


async def fail_to_save(disk, writer, place=in_spool):
    writer.state.restart_journal()
    writer.save("file", NEW)
    disk.fail_once(place)
    with pytest.raises(OSError, match="Input/output"):
        await Durability(writer.state).sync_to_disk()


@pytest.mark.parametrize("is_new_process", [False, True])
@pytest.mark.parametrize("place", ["spool/*", "journal/*", "spool", "journal", "cache"])
async def test_a_sync_that_succeeds_after_one_failed_has_written_it_all_again(disk, writer, place, is_new_process):
    await fail_to_save(disk, writer, lambda path: path.match(place))
    if is_new_process:
        writer.state.close()
        writer = Writer(writer.shared, writer.directory.path)
    await Durability(writer.state).sync_to_disk()
    again = disk.after_power_cut(writer)
    assert (again.contents(), again.directory.has_unsent(), writer.state.damage) == ({"file": NEW}, True, [])
    writer.state.close()


async def test_on_a_full_disk_the_data_is_written_again_where_it_lies(disk, writer, monkeypatch):
    def pwrite(descriptor, data, position):
        if len(data) > len(NEW) and not os.fstat(descriptor).st_size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return disk.pwrite(descriptor, data, position)

    await fail_to_save(disk, writer)
    monkeypatch.setattr(os, "pwrite", pwrite)
    await Durability(writer.state).sync_to_disk()
    assert disk.after_power_cut(writer).contents() == {"file": NEW}


async def test_the_error_stays_while_a_file_needs_pages_that_are_gone(disk, writer):
    durability = Durability(writer.state)
    writer.save("file", OLD)
    await durability.sync_to_disk()
    await fail_to_save(disk, writer)
    disk.evict(writer.directory.spool)
    for _ in range(10):
        with pytest.raises(OSError, match="Input/output"):
            await durability.sync_to_disk()
        assert not await durability.reclaim()
    assert "`fsync` fails" in writer.state.damage[0]
    assert len(list(writer.directory.journal.iterdir())) <= 3
    assert disk.after_power_cut(writer).contents() == {"file": OLD}

    writer.save("file", b"written again")
    await durability.sync_to_disk()
    assert (disk.after_power_cut(writer).contents(), writer.state.damage) == ({"file": b"written again"}, [])


async def test_a_disk_that_fails_every_sync_does_not_stop_a_publish(disk, writer):
    durability, disk.failing = Durability(writer.state), lambda _: True
    writer.save("file", NEW)
    writer.state.freeze()
    assert not await durability.try_sync_to_disk()
    writer.sync()
    assert (writer.shared.contents(), await durability.reclaim()) == ({"file": NEW}, False)
    disk.failing = lambda _: False
    assert await durability.reclaim()
    assert (writer.state.spool.size, writer.state.damage) == (0, [])


async def test_a_commit_succeeds_from_a_cache_whose_disk_fails_every_sync(grid, tmp_path, monkeypatch):
    def fdatasync(descriptor, real=os.fdatasync):
        if Path(f"/proc/self/fd/{descriptor}").readlink().is_relative_to(settings.directory):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        real(descriptor)

    await grid.client.create("data")
    settings = CacheSettings("data", tmp_path / "staged")
    await stage(grid.client, settings, lambda into: into.put_stream((b"file",), [NEW], None, None), lambda _: None)
    monkeypatch.setattr(os, "fdatasync", fdatasync)
    assert (await publish_cache(grid.client, settings, 30))["commit"] == 1


async def test_a_segment_is_synced_through_a_descriptor_that_was_open_when_it_was_written(disk, writer, monkeypatch):
    """Linux keeps a writeback error with the inode, and forgets an inode that nobody has open."""

    def open_files():
        links = (path for path in Path("/proc/self/fd").iterdir() if int(path.name) not in disk.held.values())
        return [path.readlink() for path in links if path.exists()]

    monkeypatch.setattr(spool, "MAX_OPEN_SEGMENTS", 2)
    for number in range(3):
        writer.save(str(number), NEW)
        writer.state.spool.retire()
    assert sum(path.parent == writer.directory.spool for path in open_files()) == 2
    for path in set(writer.directory.spool.iterdir()) - set(open_files()):
        del disk.dirty[disk.hold(path)]
    await Durability(writer.state).sync_to_disk()
    assert disk.after_power_cut(writer).contents() == dict.fromkeys("012", NEW)


async def test_no_segment_is_deleted_before_the_journal_on_disk_can_do_without_it(disk, writer, monkeypatch):
    def pwrite(descriptor, data, position):
        monkeypatch.setattr(os, "pwrite", disk.pwrite)
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    durability = Durability(writer.state)
    writer.save("deleted", OLD)
    writer.state.flush()
    writer.unlink("deleted")
    writer.forget_all()
    writer.mkdir("kept")
    writer.state.flush()
    monkeypatch.setattr(os, "pwrite", pwrite)
    with suppress(OSError):
        await durability.sync_to_disk()
    assert await durability.reclaim()
    disk.sync(disk.held[disk.hold(writer.directory.spool)])
    assert disk.after_power_cut(writer).contents() == {"kept": None}


def test_a_directory_whose_name_could_not_be_synced_is_not_taken_for_made(disk, tmp_path):
    disk.fail_once(lambda _: True)
    with pytest.raises(OSError, match="Input/output"):
        make_directory(tmp_path / "new")
    assert not (tmp_path / "new").exists()
