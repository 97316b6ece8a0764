"""Mounts' trees that share commits held in memory, so that a test chooses the order of every step."""

from cbfs.crypto.keys import SecretKey
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent, Stored, Unsent
from cbfs.manifest.merge import Merged, merge
from cbfs.manifest.numbers import Renumbering
from mount.cache.directory import CacheDirectory
from mount.cache.journal import journal_path
from mount.cache.replay import read_batch
from mount.cache.state import LocalState
from mount.fs.rebasing import Update, rebase, view_differences
from mount.fs.tree import Tree
from tests.support.calls import Calls
from tests.support.memory import MemoryPacks, contents

KEY = SecretKey(bytes(32))


class Shared:
    def __init__(self):
        self.packs = MemoryPacks()
        self.commits = [self.packs.empty()]

    def contents(self):
        return contents(self.commits[-1], self.packs.read_extent)


class Writer(Calls):
    def __init__(self, shared, directory, boot_id=b"boot"):
        directory.mkdir(exist_ok=True)
        self.shared, self.directory = shared, CacheDirectory(directory)
        self.state = LocalState(self.directory, KEY, shared.packs.nodes, shared.commits[0].revision, 2**23, boot_id)
        self.update = None
        super().__init__(Tree(self.state, shared.packs.read))

    def step(self):
        """The next of a sync's three steps: freeze, publish, rebase."""
        if self.update:
            rebase(self.tree, self.update)
            self.update = None
        elif self.state.frozen:
            self.update = self._publish()
        elif self.state.draft.changes:
            self.state.freeze()
        else:
            base, latest = self.state.snapshot, self.shared.commits[-1]
            self.update = Update(latest.revision, True, (), view_differences(base, Draft(base), latest))

    def sync(self):
        while self.update or self.state.frozen:
            self.step()
        self.step()
        while self.update or self.state.frozen:
            self.step()

    def fsync(self):
        if sync := self.state.begin_disk_sync():
            sync.run()
            self.state.end_disk_sync(sync, succeeded=True)

    def _publish(self):
        packs, commit_id, latest = self.shared.packs, self.state.frozen.commit_id, self.shared.commits[-1]
        revision, draft = read_batch(
            journal_path(self.directory.journal, self.state.flush().generation), KEY, commit_id
        )
        base = draft.base = self.shared.commits[revision.commit_number]
        for number, extents in draft.contents.items():
            draft.contents[number] = [self._stored(extent) for extent in extents]
        merged = Merged(draft, {}) if base is latest else merge(draft, latest, packs.read_extent, commit_id)
        new = packs.commit(latest, merged.draft)
        self.shared.commits.append(new)
        renumbered = tuple(Renumbering(*pair) for pair in merged.renumbered.items())
        return Update(new.revision, base is not latest, renumbered, view_differences(base, draft, new))

    def _stored(self, extent):
        if not isinstance(extent.source, Unsent):
            return extent
        [piece] = self.shared.packs.write(self.tree.read_extent(extent))
        return Extent(extent.offset, extent.length, Stored(piece.object_id), 0)
