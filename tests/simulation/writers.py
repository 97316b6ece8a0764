"""The machines that write: mounts without a kernel, and a program that uses the library."""

import errno
import stat
from contextlib import asynccontextmanager

import trio
from pyfuse3 import FUSEError

from cbfs.errors import CbfsError
from cbfs.manifest import extents as extent_lists
from cbfs.manifest import paths
from cbfs.manifest.extents import Lost
from cbfs.tasks import background_tasks
from cbfs.volume.client import open_client
from mount.fs.tree import FsError
from mount.kernel.handlers import Handlers, handler
from mount.session import Session
from mount.settings import CacheSettings
from mount.sync.protocol import WORKER_DIED
from mount.sync.worker import SyncWorker
from tests.simulation.cluster import locate
from tests.simulation.hosts import Killed, Process, current_process
from tests.simulation.model import History, Promise
from tests.support.calls import Calls

VOLUME, MOUNTED_FORK = "data", "desk"
_SMALLEST_CACHE = 8 * 2**20


def read_whole(view, inode, read):
    """The bytes, with zeros for those that are marked as lost, and the ranges of those."""
    extents = view.content(inode.number)
    lost = [range(extent.offset, extent.end) for extent in extents if isinstance(extent.source, Lost)]
    readable = [extent for extent in extents if not isinstance(extent.source, Lost)]
    return extent_lists.read_range(readable, 0, inode.size, read), lost


class _Requests(Handlers):
    @handler(changes=True)
    def run(self, action):
        if not current_process().is_alive:
            raise Killed
        return action()


class Files(Calls):
    """System calls that also tell the model what they did. Each is one step, and may be run again after a wait."""

    def __init__(self, mount, tree):
        super().__init__(tree)
        self.handles = []
        self._mount, self._model = mount, mount.world.model

    def find(self, path):
        return paths.find(self.tree.state.draft, paths.split_path(path))

    def listing(self, path):
        """Each inode, by its path."""
        top = self.find(path)
        found = paths.listing(self.tree.state.draft, paths.split_path(path), True) if top else ()
        return {b"/".join(names).decode(): inode for names, inode in found}

    def private_versions(self):
        return {path: inode.version for path, inode in self.listing(self._mount.private).items()}

    def _record(self, made, changes):
        """`changes` are paths with their new versions, or None."""
        history = self._mount.history
        private = history.last.private | {
            path: id for path, id in changes.items() if path.startswith(self._mount.private)
        }
        history.add(made, {path: id for path, id in private.items() if id is not None})

    def _story(self, what, path):
        return f"{what} {path} by {self._mount.name} at {trio.current_time():.3f}"

    def _losing_a_name(self, path):
        inode = self.find(path)
        is_last = inode and stat.S_ISREG(inode.mode) and len(inode.links) == 1
        return [self._model.version_of(inode)] if is_last else []

    def create(self, path):
        super().create(path)
        made = self._model.add(self._mount.head_id, self.find(path), b"", self._story("the creation of", path))
        self._record(made, {path: made.id})

    def _change_content(self, handle, path, change, new_content):
        old = self._model.version_of(self.inode(handle))
        change()
        inode = self.inode(handle)
        content, written = new_content(old.content)
        made = self._model.add(self._mount.head_id, inode, content, self._story("a write to", path), old, written)
        # A file that is open and has no name ends with its last handle.
        if not inode.links:
            made.removed_in.add(self._mount.head_id)
        self._record(made, {path: made.id})

    def write(self, handle, path, offset, data):
        def new_content(old):
            padded = old.ljust(offset, b"\0")
            return padded[:offset] + data + padded[offset + len(data) :], range(offset, offset + len(data))

        self._change_content(handle, path, lambda: self.pwrite(handle, data, offset), new_content)

    def truncate(self, handle, path, size):
        self._change_content(
            handle, path, lambda: self.ftruncate(handle, size), lambda old: (old[:size].ljust(size, b"\0"), range(0))
        )

    def unlink(self, path):
        doomed = self._losing_a_name(path)
        super().unlink(path)
        self._removed(doomed, {path: None})

    def rename(self, source, target):
        moved, doomed = self.find(source), self._losing_a_name(target)
        if moved is None or source == target:
            raise FsError(errno.ENOENT)
        super().rename(source, target)
        self._removed(doomed, {source: None, target: moved.version})

    def _removed(self, versions, changes):
        for version in versions:
            version.removed_in.add(self._mount.head_id)
        self._record(None, changes)

    def check_content(self, inode):
        self._model.check_file(inode, *read_whole(self.tree.home(inode.number), inode, self.tree.read_extent))


class Mount:
    """A FUSE process and its sync worker. It is also the link between the two."""

    def __init__(self, world, name, head_name):
        self.world, self.name, self.private = world, name, f"own-{name}"
        self.host = world.new_host(name)
        self.settings = CacheSettings(head_name, self.host.disk.path / "cache", _SMALLEST_CACHE, world.sync_interval)
        self.process = Process(self.host, name, self._run, (CbfsError, OSError))
        self.worker_process = Process(self.host, f"{name}-worker", self._run_worker)
        self.process.on_death = self._on_death
        self.session = self.files = self.worker = self._requests = self.head_id = self.history = None

    def set_head(self, head_id):
        """A fork has no id until it has been made."""
        self.head_id, self.history = head_id, History(self.world.model, head_id)

    def _on_death(self):
        self.session = None
        self.worker_process.kill()
        self.history.crash(Promise.KILL)

    async def _run_worker(self):
        try:
            async with open_client(locate, self.world.identity()) as client:
                self.worker = SyncWorker(client, self.settings)
                await self.worker.backfill_shards()
        finally:
            self.worker = None

    async def ask(self, request):
        while not (self.worker and self.worker_process.is_alive):
            await trio.sleep(0.5)
        try:
            return await self.worker_process.call(self.worker.ask, request)
        except ConnectionError:
            return WORKER_DIED

    async def tell(self, request):
        if self.worker:
            self.worker_process.start_soon(self.worker.ask, request)

    async def _run(self):
        self.settings.directory.mkdir(exist_ok=True)
        async with Session.open(self.settings, self, boot_id=b"%d" % self.host.boots) as session:
            self.files, self._requests = Files(self, session.tree), _Requests(session)
            session.syncer.kernel_is_attached = True
            async with background_tasks() as nursery:
                nursery.start_soon(session.syncer.run)
                await self._look_at_what_survived(session)
                self.session = session
                await trio.sleep_forever()

    async def _look_at_what_survived(self, session):
        while True:
            try:
                state = session.tree.state
                if (
                    state.is_clean
                    and not state.snapshot.revision.commit_number
                    and (error := await session.syncer.sync())
                ):
                    raise error
                self.history.check_private(await self.request(self.files.private_versions))
                if not await self.request(lambda: self.files.find(self.private)):
                    await self.request(lambda: self.files.mkdir(self.private))
                return
            except (FUSEError, CbfsError):
                await trio.sleep(10)

    async def request(self, action):
        """As the kernel's requests are run: again after each wait, and with an errno for a failure."""
        try:
            return await self._requests.run(action)
        finally:
            self.files.forget_all()


class Program:
    """Opens a client for each thing that it does, as a command would."""

    def __init__(self, world, name):
        self.world, self.name = world, name
        self.host = world.new_host(name)
        self.process = Process(self.host, name, trio.sleep_forever)

    def connect(self):
        return open_client(locate, self.world.identity())

    @asynccontextmanager
    async def volume(self, name=VOLUME):
        async with self.connect() as client:
            yield await client.open(name)

    def some_head(self, chance, head=None):
        """Opens `head`, or else the volume half of the time and any head otherwise."""
        audit = self.world.audit
        return self.volume((head or chance.choice([audit.volume, chance.choice(audit.live)])).name)
