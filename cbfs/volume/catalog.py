"""A commit's head, and its catalog: the tree that keeps each live object's descriptor once.

The catalog cannot describe the packs that hold its own nodes, so the head lists those. The head
itself ends the newest of them, and the ledger's commit record describes that one.
"""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator

from cbfs.auth.tokens import WHOLE_VOLUME
from cbfs.chain.records import CommitRecord
from cbfs.codec import U32, U64, Format
from cbfs.errors import IntegrityError
from cbfs.ids import Digest, ObjectId
from cbfs.immutable import immutable
from cbfs.manifest.name_changes import ChangeKind
from cbfs.manifest.numbers import Renumbering
from cbfs.manifest.snapshot import Revision
from cbfs.objects.placement import StoredObject
from cbfs.tree import search
from cbfs.tree.nodes import NodeRef, Nodes, Piece
from cbfs.volume.authorship import MAX_RECORD_SIZE, Authorship

FANOUT_BITS = 4


@immutable
class CatalogEntry:
    """An object and its live bytes. A byte is counted once for each extent or node that references it."""

    stored: StoredObject
    live_bytes: U64


@immutable
class Tally:
    """How many paths a commit added, changed and removed, as `diff` lists them. A rename is a change.

    The writer reports it and readers do not check it, because the first release counted inodes instead.
    """

    added: U64
    changed: U64
    removed: U64

    @classmethod
    def of(cls, kinds: Iterable[ChangeKind]) -> "Tally":
        counts = Counter(kinds)
        added, removed = counts[ChangeKind.ADDED], counts[ChangeKind.REMOVED]
        return cls(added, counts.total() - added - removed, removed)


@immutable
class Head:
    """The root record of a commit. `renumbering` locates the inode numbers that the commit's merge changed."""

    revision: Revision
    catalog: NodeRef | None
    catalog_packs: tuple[CatalogEntry, ...]
    own_pack_live_bytes: U32
    renumbering: tuple[Piece, ...]
    tally: Tally
    message: str


ENTRY = Format[CatalogEntry](CatalogEntry)
RENUMBERING = Format[tuple[Renumbering, ...]](tuple[Renumbering, ...])
HEAD = Format[Head](Head)


@immutable
class Commit:
    """A point in a volume's history. Commit 0, the empty volume, has no record.

    If the runner commits after this one were left out as invalid, `left_out_to` is the number and root of the last.
    """

    record: CommitRecord | None
    head: Head
    left_out_to: tuple[int, Digest] | None = None
    authorship: Authorship | None = None

    @classmethod
    async def load(cls, record: CommitRecord, read: Callable[[Piece], Awaitable[bytes]]) -> "Commit":
        pack, position = record.head.pack, record.head.position
        before = min(position, MAX_RECORD_SIZE)
        data = await read(Piece(pack.object_id, position - before, pack.descriptor.size_bytes - position + before))
        head = HEAD.load(data[before:])
        if (head.revision.commit_number, head.revision.root) != (record.number, record.root):
            raise IntegrityError(f"commit {record.number} does not have the root that the ledger records")
        return cls(record, head, authorship=Authorship.at_end_of(data[:before]))

    @property
    def is_runner_commit(self) -> bool:
        return self.record is not None and self.record.path_prefix != WHOLE_VOLUME

    @property
    def number(self) -> int:
        return self.head.revision.commit_number

    def catalog_packs(self) -> dict[ObjectId, CatalogEntry]:
        own = [CatalogEntry(self.record.head.pack, self.head.own_pack_live_bytes)] if self.record else []
        return {entry.stored.object_id: entry for entry in (*self.head.catalog_packs, *own)}

    def catalog_entry(self, nodes: Nodes, object_id: ObjectId) -> CatalogEntry | None:
        value = search.get(nodes, self.head.catalog, object_id)
        return None if value is None else ENTRY.load(value)

    def objects(self, nodes: Nodes) -> Iterator[CatalogEntry]:
        yield from self.catalog_packs().values()
        for _, value in search.scan(nodes, self.head.catalog):
            yield ENTRY.load(value)
