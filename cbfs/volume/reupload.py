"""Uploading data again when the ledger no longer accepts references to its objects. Runs in a worker thread.

A draft that has waited for more than a day can reference such expired objects: its own early uploads, or the data of a
file that another writer has since deleted.
"""

import random
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain

import trio

from cbfs.errors import IntegrityError
from cbfs.ids import ObjectId
from cbfs.manifest.conflicts import conflict_name
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent, Lost, Stored, joined
from cbfs.manifest.inode import Link
from cbfs.manifest.numbers import NUMBER_GAP
from cbfs.volume.packer import PackKind
from cbfs.volume.repository import Repository
from cbfs.volume.uploader import Uploader


class Reupload:
    """Copies a draft's expired data. Missing bytes raise, unless `lost` is given to collect their inodes' numbers."""

    def __init__(self, repository: Repository, expired: Uploader, lost: set[int] | None) -> None:
        self.uploader = repository.uploader()
        self._repository = repository
        self._expired = expired
        self._lost = lost
        self._packer = self.uploader.packer(PackKind.DATA)
        self._usable: dict[ObjectId, bool] = {}

    def copy_expired(self, draft: Draft) -> None:
        for number, old in list(draft.contents.items()):
            parts = (self._copy(number, extent) if self._has_expired(extent) else [extent] for extent in old)
            new = draft.contents[number] = joined(chain.from_iterable(parts))
            if _has_lost_bytes(new) and number in (self._lost or ()):
                _keep_replaced_version(draft, number)
        self._packer.flush()

    def _has_expired(self, extent: Extent) -> bool:
        if not isinstance(extent.source, Stored):
            return False
        object_id, repository = extent.source.object_id, self._repository
        if object_id not in self._usable:
            self._usable[object_id] = trio.from_thread.run(self._can_be_referenced, object_id)
        if stored := self._expired.stored.get(object_id):
            repository.note_stored(stored)
        return not self._usable[object_id]

    async def _can_be_referenced(self, object_id: ObjectId) -> bool:
        """Whether a commit may reference the object: the ledger must retain it, and a catalog must describe it."""
        retention = await self._repository.ledger.object_retention(self._repository.head_id, object_id)
        if retention and retention.retained:
            with suppress(IntegrityError):
                return bool(await self._repository.describe(object_id))
        return False

    def _copy(self, number: int, extent: Extent) -> list[Extent]:
        try:
            data = self._repository.read_extent(extent)
        except IntegrityError:
            # The writer may still have the source of its own uploads, and can send them again.
            if self._lost is None or extent.piece().object_id in self._expired.stored:
                raise
            self._lost.add(number)
            return [Extent(extent.offset, extent.length, Lost(), 0)]
        copies = self._packer.add_extents(extent.offset, data)
        self._usable.update((copy.piece().object_id, True) for copy in copies)
        return copies


def _has_lost_bytes(extents: Sequence[Extent]) -> bool:
    return any(isinstance(extent.source, Lost) for extent in extents)


def _keep_replaced_version(draft: Draft, number: int) -> None:
    """Keeps the version that a damaged file replaces as a conflict copy, since it may have the missing bytes."""
    before, after = draft.changes[number]
    if before and after and before.allocated and not _has_lost_bytes(extents := draft.base.content(number)):
        parent, name = after.links[0]
        link = Link(parent, conflict_name(name, before.version % 2**32))
        if draft.lookup(*link) is None:
            # Skip the numbers that the draft's writer is allocating meanwhile.
            spare = draft.last_number + NUMBER_GAP + random.randrange(NUMBER_GAP)
            draft.change(None, before._replace(number=spare, links=(link,)))
            draft.set_content(spare, extents)
