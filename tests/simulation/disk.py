"""Real files in a scratch directory, with a record of what a power cut would leave of them.

A file's bytes last once it is synced, and a name once its directory is. Of the rest, a power cut keeps some pages and
names, by lot. A sync that fails drops the dirty pages as Linux does: they can still be read, and no later sync writes
them unless they are written again. LMDB syncs in its own C code, so its transactions count as durable.
"""

import errno
import itertools
import os
import shutil
import sys
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

from cbfs.database import Database
from cbfs.errors import CapacityError
from relay.shards import ShardStore
from tests.simulation.hosts import Killed, current_process

PAGE_SIZE = 4096
CAPACITY = 2**40
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT
_CHANGES = {"os.remove", "os.rename", "os.mkdir", "os.rmdir", "os.truncate"}
_real = SimpleNamespace(pwrite=os.pwrite, fallocate=os.posix_fallocate, utime=os.utime, writing=Database.writing)
_file_times = itertools.count(1)


@dataclass(eq=False)
class _File:
    durable: bytes = b""
    dropped_pages: set = field(default_factory=set)

    def dirty_pages(self, content):
        starts = range(0, len(content), PAGE_SIZE)
        durable = self.durable.ljust(len(content), b"\0")
        return {at for at in starts if content[at : at + PAGE_SIZE] != durable[at : min(at + PAGE_SIZE, len(content))]}

    def without(self, content, pages):
        """`content`, with these pages as the disk has them."""
        if not pages:
            return content
        result = bytearray(content)
        for at in pages:
            length = len(result[at : at + PAGE_SIZE])
            result[at : at + length] = self.durable[at : at + length].ljust(length, b"\0")
        return bytes(result)


class Disk:
    def __init__(self, path, chance):
        self.path = path
        self.free = None
        """Bytes, or None for plenty."""
        self.failing_syncs = 0
        self.failures = 0
        self.countdown = None
        """How many more changes it takes before `on_countdown` is called, in the middle of whatever is being done."""
        self.on_countdown = lambda: None
        self._chance = chance
        self._files = {}
        self._durable_names = {}
        path.mkdir()

    def before_change(self, process):
        if self.countdown is not None and process.is_alive:
            self.countdown -= 1
            if self.countdown < 0:
                self.countdown = None
                self.on_countdown()
        if not process.is_alive:
            raise Killed

    def take_room(self, size):
        if self.free is not None:
            if size > max(self.free, 0):
                self.failures += 1
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            self.free -= size

    def note_write(self, descriptor, position, length):
        self.take_room(max(0, position + length - os.fstat(descriptor).st_size))
        if (file := self._files.get(_path_of(descriptor))) and file.dropped_pages:
            file.dropped_pages -= set(range(position - position % PAGE_SIZE, position + length, PAGE_SIZE))

    def note_rename(self, old, new):
        self._files[new] = self._files.pop(old, None) or _File()

    def note_removal(self, path):
        self._files.pop(path, None)
        if self.free is not None and os.path.isfile(path):
            self.free += os.path.getsize(path)

    def sync(self, descriptor):
        path, fails = _path_of(descriptor), self.failing_syncs > 0
        self.failing_syncs -= fails
        if os.path.isdir(path):
            if not fails:
                self._durable_names[path] = self._names_in(path)
        elif os.path.exists(path):
            file, content = self._file(path), Path(path).read_bytes()
            if fails:
                file.dropped_pages |= file.dirty_pages(content)
            else:
                file.durable = file.without(content, file.dropped_pages)
        if fails:
            self.failures += 1
            raise OSError(errno.EIO, os.strerror(errno.EIO))

    def _file(self, path):
        return self._files.get(path) or self._files.setdefault(path, _File())

    def _names_in(self, directory):
        return {entry.path: self._file(entry.path) for entry in os.scandir(directory) if entry.is_file()}

    def lose_unsynced(self):
        survival = self._chance.choice([0, 0, 0.5, 0.9])
        for directory in sorted(directory for directory, _, names in os.walk(self.path) if "data.mdb" not in names):
            durable, present = self._durable_names.get(directory, {}), self._names_in(directory)
            for path in sorted(durable.keys() | present.keys()):
                file = (present if self._chance.random() < survival else durable).get(path)
                if file is None:
                    Path(path).unlink(missing_ok=True)
                    self._files.pop(path, None)
                    continue
                found = Path(path).read_bytes() if path in present else None
                content = self._what_is_left(file, found, survival) if file is present.get(path) else file.durable
                if content != found:
                    Path(path).write_bytes(content)
                    _stamp(path)
                self._files[path] = _File(content)
            self._durable_names[directory] = self._names_in(directory)

    def _what_is_left(self, file, content, survival):
        if content == file.durable or not survival:
            return file.durable
        lost = {page for page in sorted(file.dirty_pages(content)) if self._chance.random() >= survival}
        return file.without(content, lost | file.dropped_pages)

    def sync_all(self):
        """For files that the simulation itself has put there."""
        for directory, _, _ in os.walk(self.path):
            self._durable_names[directory] = self._names_in(directory)
            for path, file in self._durable_names[directory].items():
                file.durable = Path(path).read_bytes()

    def wipe(self, path):
        shutil.rmtree(path, ignore_errors=True)
        for table in (self._files, self._durable_names):
            for key in [key for key in table if Path(key).is_relative_to(path)]:
                del table[key]


def _path_of(descriptor):
    return os.readlink(f"/proc/self/fd/{descriptor}")


def _stamp(file, *times, **options):
    """Caches and relays go by files' times, which must therefore not be the real clock's."""
    if times or options:
        _real.utime(file, *times, **options)
    else:
        _real.utime(file, ns=(0, next(_file_times)))


def _changing():
    """The disk that the calling process is about to change, or None for the simulation's own work."""
    if process := current_process():
        process.host.disk.before_change(process)
    return process and process.host.disk


def _audit(event, arguments):
    is_opening = event == "open" and arguments[2] & _WRITING
    if (is_opening or event in _CHANGES) and "__pycache__" not in str(arguments[0]) and (disk := _changing()):
        if event == "os.rename":
            disk.note_rename(os.fspath(arguments[0]), os.fspath(arguments[1]))
        elif event == "os.remove":
            disk.note_removal(os.fspath(arguments[0]))


def _pwrite(descriptor, data, position):
    if disk := _changing():
        disk.note_write(descriptor, position, len(data))
    written = _real.pwrite(descriptor, data, position)
    _stamp(descriptor)
    return written


def _fallocate(descriptor, position, length):
    if disk := _changing():
        disk.take_room(max(0, position + length - os.fstat(descriptor).st_size))
    os.ftruncate(descriptor, max(position + length, os.fstat(descriptor).st_size))


def _sync(file):
    if disk := _changing():
        disk.sync(file if isinstance(file, int) else file.fileno())


def _usage(_):
    process = current_process()
    free = CAPACITY if process is None or process.host.disk.free is None else process.host.disk.free
    return SimpleNamespace(total=CAPACITY, used=CAPACITY - free, free=free)


@contextmanager
def _transaction(database):
    with _real.writing(database) as transaction:
        yield transaction
        if (disk := _changing()) and disk.free is not None and disk.free < PAGE_SIZE:
            raise CapacityError("no room is left for the database")


def _modified_ns(store, *shard):
    try:
        return store._path(*shard).stat().st_mtime_ns
    except FileNotFoundError:
        return None


def install():
    sys.addaudithook(_audit)
    os.pwrite, os.posix_fallocate, os.utime = _pwrite, _fallocate, _stamp
    os.fsync = os.fdatasync = _sync
    shutil.disk_usage = _usage
    Database.writing = _transaction
    # It goes by the time of the last change of status, which cannot be set.
    ShardStore.modified_ns = _modified_ns
