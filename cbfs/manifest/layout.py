"""The manifest's keys and values. All that belongs to one inode sorts together.

| Key                          | Value                                             |
|------------------------------|---------------------------------------------------|
| number, 0                    | the inode                                         |
| number, 1, name              | the number of the child with that name            |
| number, 2, span              | the extents that start in that 16 MiB of the file |
| 0, 3, parent number, name    | empty: that name is a conflict copy               |

Numbers in keys are 8 bytes, big-endian.
"""

import struct
from collections.abc import Sequence
from itertools import groupby

from cbfs.codec import Format
from cbfs.errors import IntegrityError
from cbfs.manifest.extents import Extent
from cbfs.manifest.inode import Inode, Link

FANOUT_BITS = 6
INODE, CHILD, SPAN, CONFLICT = range(4)
PREFIX_SIZE = 9

_PREFIX = struct.Struct(">QB")
_SPAN_BITS = 24
_SPAN_VALUE = Format[tuple[Extent, ...]](tuple[Extent, ...])
INODE_VALUE = Format[Inode](Inode)

prefix = _PREFIX.pack

CONFLICTS = prefix(0, CONFLICT)


def split_prefix(key: bytes) -> tuple[int, int]:
    if len(key) < PREFIX_SIZE:
        raise IntegrityError("the manifest holds a truncated key")
    return _PREFIX.unpack_from(key)


def child_key(link: Link) -> bytes:
    return prefix(link.parent, CHILD) + link.name


def conflict_key(link: Link) -> bytes:
    return CONFLICTS + link.parent.to_bytes(8) + link.name


def conflict_link(key: bytes) -> Link:
    return Link(int.from_bytes(key[PREFIX_SIZE : PREFIX_SIZE + 8]), key[PREFIX_SIZE + 8 :])


def child_value(number: int) -> bytes:
    return number.to_bytes(8, "little")


def child_number(value: bytes) -> int:
    if len(value) != 8:
        raise IntegrityError("the manifest holds a directory entry without a valid inode number")
    return int.from_bytes(value, "little")


def span_items(number: int, extents: Sequence[Extent]) -> dict[bytes, bytes]:
    spans = groupby(extents, key=lambda extent: extent.offset >> _SPAN_BITS)
    return {prefix(number, SPAN) + span.to_bytes(8): _SPAN_VALUE.dump(tuple(group)) for span, group in spans}


def span_extents(value: bytes) -> tuple[Extent, ...]:
    return _SPAN_VALUE.load(value)
