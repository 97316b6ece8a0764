"""The manifest's entry for one file, directory, symlink or special file."""

import os
import stat
from typing import NamedTuple

from cbfs.codec import I64, U32, U64

ROOT = 1
MAX_NAME_SIZE = 255
MAX_LINKS = 4096

SELF = 0xFFFF_FFFF
"""The uid or gid that means "whoever opens the volume", so that a workspace belongs to its user on any machine."""


class Link(NamedTuple):
    parent: U64
    name: bytes


class Xattr(NamedTuple):
    name: bytes
    value: bytes


class Inode(NamedTuple):
    """A file's metadata. `links` are its names, sorted; directory listings are an index over them.

    `version` is a random number that changes with the content, and `allocated` is the size less the holes.
    A symlink's content is its target.
    """

    number: U64
    mode: U32
    uid: U32
    gid: U32
    atime_ns: I64
    mtime_ns: I64
    ctime_ns: I64
    links: tuple[Link, ...] = ()
    size: U64 = 0
    allocated: U64 = 0
    version: U64 = 0
    subdirectories: U32 = 0
    device: U64 = 0
    xattrs: tuple[Xattr, ...] = ()

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_regular(self) -> bool:
        return stat.S_ISREG(self.mode)

    @property
    def is_linked(self) -> bool:
        return bool(self.links) or self.number == ROOT


def new_version() -> int:
    return int.from_bytes(os.urandom(8))


def clamp_time(nanoseconds: int) -> int:
    """Clamps a time to the years 1678 to 2262, as other filesystems do with times that they cannot store."""
    return max(-(2**63), min(nanoseconds, 2**63 - 1))


def stored_id(actual: int, own: int) -> int:
    return SELF if actual == own else actual


def shown_id(stored: int, own: int) -> int:
    return own if stored == SELF else stored
