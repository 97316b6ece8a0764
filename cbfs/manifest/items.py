"""Translating a draft into changes to the manifest's keys and to each object's count of live bytes."""

from collections import Counter
from dataclasses import dataclass, field

from cbfs.errors import InvalidError
from cbfs.ids import ObjectId
from cbfs.manifest import layout
from cbfs.manifest.conflicts import is_conflict_name
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent, Stored, Unsent
from cbfs.manifest.inode import Link
from cbfs.manifest.snapshot import Snapshot


@dataclass(slots=True)
class ItemChanges:
    items: dict[bytes, bytes | None] = field(default_factory=dict)
    live_bytes: Counter[ObjectId] = field(default_factory=Counter)

    def link(self, link: Link, number: int) -> None:
        self.items[layout.child_key(link)] = layout.child_value(number)
        if is_conflict_name(link.name):
            self.items[layout.conflict_key(link)] = b""

    def unlink(self, link: Link) -> None:
        # Another inode may have taken the name in the same draft.
        self.items.setdefault(layout.child_key(link), None)
        if is_conflict_name(link.name):
            self.items.setdefault(layout.conflict_key(link), None)

    def count(self, extent: Extent, sign: int) -> None:
        if isinstance(extent.source, Stored):
            self.live_bytes[extent.source.object_id] += sign * extent.length
        elif isinstance(extent.source, Unsent):
            raise InvalidError("a draft cannot be committed before its data is uploaded")


def item_changes(draft: Draft, base: Snapshot) -> ItemChanges:
    result = ItemChanges()
    for number, (before, after) in draft.changes.items():
        if before != after:
            result.items[layout.prefix(number, layout.INODE)] = layout.INODE_VALUE.dump(after) if after else None
        old_links, new_links = set(before.links if before else ()), set(after.links if after else ())
        for link in old_links - new_links:
            result.unlink(link)
        for link in new_links - old_links:
            result.link(link, number)
        if after is None or number in draft.contents:
            extents = draft.contents.get(number, [])
            old = base.spans(number) if before and before.allocated else {}
            new = layout.span_items(number, extents)
            result.items.update((key, new.get(key)) for key in old.keys() | new.keys() if old.get(key) != new.get(key))
            for extent in extents:
                result.count(extent, 1)
            for value in old.values():
                for extent in layout.span_extents(value):
                    result.count(extent, -1)
    return result
