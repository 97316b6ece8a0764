"""Follows the ledger entry by entry, and gives the model each commit, fork and deletion, answered or not.

It reads trees from a copy of the packs that were sealed, so it sends nothing and warms no cache.
"""

import logging

from cbfs.chain.forks import base_id_of
from cbfs.manifest import paths
from cbfs.manifest.snapshot import Snapshot
from cbfs.tree.nodes import Nodes
from cbfs.volume.catalog import Commit
from cbfs.volume.packer import PackKind
from cbfs.volume.store import ObjectStore
from ledger import machine
from ledger.rules import commits, forks, heads, snapshots, volumes
from tests.simulation.heads import Head, Heads, Merge, Undo
from tests.simulation.model import Violation, require
from tests.support.memory import contents

log = logging.getLogger("simulation")


class Audit:
    def __init__(self, world, name):
        self.volume = Head(world.volume_id, name, trees={0: {}}, catalogs={0: {}})
        self.heads = [self.volume]
        """With those that were deleted. A parent comes before its forks."""
        self.requests = {}
        """Each merge and undo that was asked for, by the message of its commit."""
        self.rules = Heads(world.model)
        self._world = world
        self._packs = {}
        self._nodes = None

    @property
    def live(self):
        return [head for head in self.heads if not head.is_deleted]

    def start(self, hash_key):
        self._nodes = Nodes(hash_key, self._read)
        seal, apply = ObjectStore.seal, machine.apply

        async def copying(store, name, plaintext):
            if name.object_path != PackKind.DATA:
                self._packs[name.object_id] = bytes(plaintext)
            return await seal(store, name, plaintext)

        def following(state, genesis, entry, **options):
            # It looks before each entry, since the entry itself may yet fail to reach the log.
            try:
                self._follow(machine.context_of(state, genesis, entry.height, 0))
            except Violation:
                log.exception("the audit failed")
            return apply(state, genesis, entry, **options)

        ObjectStore.seal, machine.apply = copying, following

    def catch_up(self):
        """Returns False if the ledger is down."""
        if node := self._world.ledger.node:
            with node.reading() as context:
                self._follow(context)
        return node is not None

    def _read(self, piece):
        return self._packs[piece.object_id][piece.position : piece.position + piece.length]

    def _load(self, record):
        async def read(piece):
            return self._read(piece)

        try:
            Commit.load(record, read).send(None)
        except StopIteration as done:
            return done.value

    def _tree(self, commit):
        snapshot = Snapshot(self._nodes, commit.head.revision)
        contents(snapshot, lambda extent: bytes(extent.length))
        files = ((names, inode) for names, inode in paths.listing(snapshot, (), True) if not inode.is_directory)
        return {b"/".join(names).decode(): self._world.model.version_of(inode) for names, inode in files}

    def _follow(self, context):
        records = {record.fork_id: record for record in forks.of_volume(context, self.volume.id)}
        known = {head.id: head for head in self.live}
        for head in self.live[1:]:
            if head.id not in records:
                self.rules.delete(head)
                self._note("forks deleted", head.name)
                self._world.counts["forks deleted by force"] += head.may_be_forced
        for fork_id, record in records.items():
            if fork_id not in known:
                parent, name = known[record.parent_id], f"{self.volume.name}@{record.name}"
                self.heads.append(self.rules.fork(parent, fork_id, base_id_of(fork_id), name, record.origin))
                self._note("forks made", f"{name} from {parent.name} at commit {record.origin}")
        bases = [head.base for head in self.live[1:]]
        for head in (*self.live, *bases):
            while head.number < heads.existing(context, head.id).number:
                self._take(head, self._load(commits.record(context, head.id, head.number + 1)), head in bases)
        self._recount(volumes.existing(context, self.volume.id), (*self.live, *bases))

    def _note(self, what, detail):
        self._world.counts[what] += 1
        log.info("%s: %s", what, detail)

    def _take(self, head, commit, is_base):
        request, tree = self.requests.get(commit.head.message), self._tree(commit)
        log.debug("%s has commit %d, %r: %s", head.name, commit.number, commit.head.message, tree)
        catalog = {
            entry.stored.object_id: entry.stored.descriptor.ciphertext_size for entry in commit.objects(self._nodes)
        }
        earlier, head.catalogs[commit.number] = head.catalogs[head.number], catalog
        head.counted = {name: size for name, size in catalog.items() if name in head.counted or name not in earlier}
        if is_base:
            head.number += 1
            if isinstance(request, Merge) and not request.has_landed:
                self.rules.merge(request)
        elif isinstance(request, Merge):
            self.rules.merge(request, tree)
            self._note("updates" if head.parent is request.source else "merges", request)
        elif isinstance(request, Undo):
            self.rules.undo(head, request, tree)
            self._note("merges undone", f"{head.name} since commit {request.since}")
        else:
            self.rules.commit(head, tree)
            self._world.counts["commits in forks"] += head is not self.volume

    def _recount(self, volume, every_head):
        """What only a fork's origin keeps is not counted, as for a snapshot."""
        sizes = {name: size for head in every_head for name, size in head.counted.items()}
        found, expected = (volume.object_count, volume.raw_size_bytes), (len(sizes), sum(sizes.values()))
        require(found == expected, f"the ledger counts {found} objects and bytes, and the catalogs {expected}")

    def catalogs_in_use(self):
        """Each head's latest, and each fork's origin."""
        for head in self.live:
            yield head.catalogs[head.number]
            if head.base:
                yield from (head.catalogs[head.origin], head.base.catalogs[head.base.number])

    def needed(self):
        """Returns the objects that the heads, the forks' origins and the snapshots keep.

        An object that a head released and revived is kept for each snapshot and origin in between.
        """
        self.catch_up()
        needed, kept = set().union(*self.catalogs_in_use()), set()
        for head in self.live:
            with self._world.ledger.node.reading() as context:
                numbers = [each.commit_number for each in snapshots.of_head(context, head.id)]
            needed.update(*(head.catalogs[number] for number in numbers))
            numbers += [fork.origin for fork in self.live[1:] if _maker(fork.parent, fork.origin) is head]
            kept |= self._world.ledger.released_around(head.id, numbers)
        return needed | kept


def _maker(head, number):
    while head.parent and number <= head.origin:
        head = head.parent
    return head
