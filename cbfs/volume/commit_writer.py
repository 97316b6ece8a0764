"""Writing one commit's manifest nodes, catalog and head, each only after everything that it references is stored."""

from collections import Counter
from collections.abc import Iterator, Set
from dataclasses import replace

import trio

from cbfs.chain.records import HeadLocation
from cbfs.chain.requests import AddedObject, CommitManifest
from cbfs.errors import IntegrityError
from cbfs.ids import CommitId, JobId, ObjectId
from cbfs.manifest import layout
from cbfs.manifest.draft import Draft
from cbfs.manifest.items import item_changes
from cbfs.manifest.merge import Merged
from cbfs.manifest.name_changes import ChangeKind, NameChange, name_changes
from cbfs.manifest.numbers import Renumbering
from cbfs.manifest.paths import PathCache, common_path
from cbfs.manifest.snapshot import Revision, Snapshot
from cbfs.tree.nodes import Piece
from cbfs.tree.update import update
from cbfs.volume import catalog
from cbfs.volume.authorship import MAX_WHERE_SIZE, Action, Authorship, device_name
from cbfs.volume.catalog import HEAD, CatalogEntry, Commit, Head, Tally
from cbfs.volume.packer import PackKind
from cbfs.volume.repository import Repository
from cbfs.volume.uploader import METADATA_PACK_BYTES, Uploader

_MAX_SPARSE_CATALOG_PACKS = 8


def _count_pieces(live_bytes: Counter[ObjectId], written: list[Piece], freed: list[Piece]) -> None:
    for piece in written:
        live_bytes[piece.object_id] += piece.length
    for piece in freed:
        live_bytes[piece.object_id] -= piece.length


def summarize(base: Snapshot, draft: Draft) -> tuple[Tally, bytes | None]:
    """Counts the lines that `diff` would list between `base` and the draft, and finds the path that holds them all."""
    changes = name_changes(base, draft.changes)
    return Tally.of(change.kind for change in changes), common_path(_changed_paths(base, draft, changes))


def _changed_paths(base: Snapshot, draft: Draft, changes: list[NameChange]) -> Iterator[bytes]:
    old, new = PathCache(base), PathCache(draft)
    for change in changes:
        yield (old if change.kind is ChangeKind.REMOVED else new).of(change.link)
        if change.old_link:
            yield old.of(change.old_link)


class CommitWriter:
    """Writes one commit, in a worker thread. The draft's data must already be stored, or be queued in `uploader`."""

    def __init__(
        self, repository: Repository, uploader: Uploader, parent: Commit, vacate: Set[ObjectId] = frozenset()
    ) -> None:
        """Nodes stored in the packs `vacate` are rewritten even if unchanged."""
        self._repository = repository
        self._vacate = vacate
        self._uploader = uploader
        self._parent = parent
        self._nodes = repository.nodes
        self._uploaded: list[ObjectId] = []
        self._revived: list[ObjectId] = []
        self._released: list[ObjectId] = []

    def write(
        self, merged: Merged, commit_id: CommitId, message: str, action: Action = Action.EDIT, job: JobId | None = None
    ) -> CommitManifest | None:
        """Returns None when the draft changes nothing and there is no message to record.

        `job` is for an owner who commits a job's work. A runner's commit names the job of its token.
        """
        old, draft = self._parent.head.revision, merged.draft
        changes = item_changes(draft, Snapshot(self._nodes, old))
        if not changes.items and not message:
            return None
        self._drain()
        packer = self._uploader.packer(PackKind.MANIFEST)
        manifest = update(self._nodes, old.tree, changes.items, packer.add, layout.FANOUT_BITS, self._vacate)
        packer.flush()
        self._drain()
        _count_pieces(changes.live_bytes, manifest.written, manifest.freed)
        last_number, last_root = self._parent.left_out_to or (old.commit_number, old.root)
        revision = replace(draft.next_revision(old, manifest.root), commit_number=last_number + 1)
        tally, where = summarize(Snapshot(self._nodes, old), draft)
        authorship = self._authorship(action, job, where)
        head = self._write_catalog(
            revision, self._catalog_changes(changes.live_bytes), merged, tally, message, authorship
        )
        descriptors = (self._uploader.stored[object_id].descriptor for object_id in self._uploaded)
        return CommitManifest(
            commit_id,
            last_number,
            last_root,
            revision.root,
            head,
            self._uploader.since_height or 0,
            tuple(AddedObject(found.object_id, found.ciphertext_size, found.proof_root) for found in descriptors),
            tuple(self._revived),
            tuple(self._released),
        )

    def _authorship(self, action: Action, job: JobId | None, where: bytes | None) -> Authorship:
        attached = self._repository.attached
        if where and len(where) > MAX_WHERE_SIZE:
            where = where[:MAX_WHERE_SIZE].rpartition(b"/")[0]
        job, fork = attached.token.terms.job_id if attached else job, self._repository.fork
        return Authorship(device_name(), fork.name if fork else "", job, action, where)

    def _drain(self) -> None:
        trio.from_thread.run(self._uploader.drain)

    def _recount(self, object_id: ObjectId, old: CatalogEntry | None, gain: int) -> CatalogEntry | None:
        live_bytes = (old.live_bytes if old else 0) + gain
        if live_bytes < 0:
            raise IntegrityError(f"the catalog's count for object {object_id} is wrong")
        if live_bytes == 0:
            self._released += [object_id] if old else []
            return None
        if old:
            return CatalogEntry(old.stored, live_bytes)
        if object_id in self._uploader.stored:
            self._uploaded.append(object_id)
            return CatalogEntry(self._uploader.stored[object_id], live_bytes)
        self._revived.append(object_id)
        return CatalogEntry(trio.from_thread.run(self._repository.describe, object_id), live_bytes)

    def _catalog_changes(self, live_bytes: Counter[ObjectId]) -> dict[bytes, bytes | None]:
        changes: dict[bytes, bytes | None] = {}
        for object_id, gain in live_bytes.items():
            if gain:
                entry = self._recount(object_id, self._parent.catalog_entry(self._nodes, object_id), gain)
                changes[object_id] = catalog.ENTRY.dump(entry) if entry else None
        return changes

    def _write_catalog(
        self,
        revision: Revision,
        changes: dict[bytes, bytes | None],
        merged: Merged,
        tally: Tally,
        message: str,
        authorship: Authorship,
    ) -> HeadLocation:
        old_packs = self._parent.catalog_packs()
        packer = self._uploader.packer(PackKind.CATALOG)
        vacate = _packs_to_vacate(old_packs) | (old_packs.keys() & self._vacate)
        rewritten = update(self._nodes, self._parent.head.catalog, changes, packer.add, catalog.FANOUT_BITS, vacate)
        pairs = tuple(Renumbering(*pair) for pair in merged.renumbered.items())
        renumbering = packer.add(catalog.RENUMBERING.dump(pairs)) if pairs else []
        self._drain()
        live_bytes = Counter[ObjectId]()
        _count_pieces(live_bytes, rewritten.written, rewritten.freed)
        _count_pieces(live_bytes, renumbering, list(self._parent.head.renumbering))
        record = authorship.dump()
        own_id, position = packer.object_id, packer.size + len(record)
        own_live_bytes = live_bytes.pop(own_id, 0)
        entries = [self._recount(pack, old_packs.get(pack), live_bytes[pack]) for pack in {*old_packs, *live_bytes}]
        packs = tuple(entry for entry in entries if entry)
        head = Head(revision, rewritten.root, packs, own_live_bytes, tuple(renumbering), tally, message)
        packer.flush(record + HEAD.dump(head))
        self._drain()
        self._uploaded.append(own_id)
        return HeadLocation(self._uploader.stored[own_id], position)


def _packs_to_vacate(packs: dict[ObjectId, CatalogEntry]) -> set[ObjectId]:
    """Chooses the emptiest catalog packs to rewrite into the new one. Every head lists them, so they must stay few."""
    sparse = [pack for pack, entry in packs.items() if 0 < entry.live_bytes < METADATA_PACK_BYTES // 2]
    if len(sparse) <= _MAX_SPARSE_CATALOG_PACKS:
        return set()
    return set(sorted(sparse, key=lambda pack: packs[pack].live_bytes)[: len(sparse) // 2])
