"""POSIX access control lists, stored as the extended attributes in which Linux passes them. The kernel enforces them.

An access ACL shares three of its entries with the mode: the owner's, the others', and the mask (or the group's, where
there is no mask). For those the mode is what counts, so a merge that takes each from a different writer stays coherent.
"""

import re
import stat
import struct
from typing import NamedTuple

from cbfs.errors import InvalidError
from cbfs.manifest.inode import Inode, Xattr

ACCESS = b"system.posix_acl_access"
DEFAULT = b"system.posix_acl_default"
NAMES = (ACCESS, DEFAULT)

MAX_ENTRIES = 511
"""The kernel reads an ACL from a FUSE filesystem into one page."""

_HEADER = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")
_OWNER, _USER, _OWNING_GROUP, _GROUP, _MASK, _OTHER = 0x01, 0x02, 0x04, 0x08, 0x10, 0x20
_LETTERS = {_OWNER: "U", _USER: "u", _OWNING_GROUP: "G", _GROUP: "g", _MASK: "m", _OTHER: "o"}
_VALID_ORDER = re.compile("|UGo|Uu*Gg*mo")
_PERMISSIONS = 0o777


class Entry(NamedTuple):
    tag: int
    permissions: int
    id: int


Acl = list[Entry]


def parse(value: bytes) -> Acl:
    """An empty list means that there is no ACL."""
    count, rest = divmod(len(value) - len(_HEADER), _ENTRY.size)
    if not value.startswith(_HEADER) or rest or count > MAX_ENTRIES:
        raise InvalidError(f"an ACL takes a version 2 header and at most {MAX_ENTRIES} entries")
    acl = [Entry(*fields) for fields in _ENTRY.iter_unpack(value[len(_HEADER) :])]
    order = "".join(_LETTERS.get(entry.tag, "?") for entry in acl)
    if not _VALID_ORDER.fullmatch(order) or any(entry.permissions > 0o7 for entry in acl):
        raise InvalidError("an ACL has an entry that is missing, out of order or unknown")
    return acl


def dump(acl: Acl) -> bytes:
    return _HEADER + b"".join(_ENTRY.pack(*entry) for entry in acl)


def _shifts(acl: Acl) -> dict[int, int]:
    """Where in the mode each of the three shared entries is."""
    return {_OWNER: 6, _MASK if is_extended(acl) else _OWNING_GROUP: 3, _OTHER: 0}


def is_extended(acl: Acl) -> bool:
    """Whether the ACL says more than mode bits can express."""
    return any(entry.tag == _MASK for entry in acl)


def applied_to_mode(acl: Acl, mode: int) -> int:
    shifts = _shifts(acl)
    return mode & ~_PERMISSIONS | sum(entry.permissions << shifts[entry.tag] for entry in acl if entry.tag in shifts)


def with_mode(acl: Acl, mode: int) -> Acl:
    shifts = _shifts(acl)
    return [each._replace(permissions=mode >> shifts[each.tag] & 0o7) if each.tag in shifts else each for each in acl]


def inherit(directory: Inode, mode: int, umask: int) -> tuple[int, tuple[Xattr, ...]]:
    """The mode and ACLs of a new inode. A default ACL takes the place of the umask."""
    default = dict(directory.xattrs).get(DEFAULT) if directory.xattrs and not stat.S_ISLNK(mode) else None
    if not default or not (acl := parse(default)):
        return mode & ~umask, ()
    mode &= applied_to_mode(acl, mode)
    access = [Xattr(ACCESS, dump(with_mode(acl, mode)))] if is_extended(acl) else []
    return mode, (*access, *([Xattr(DEFAULT, default)] if stat.S_ISDIR(mode) else []))
