"""What a volume reports of a path, and of a commit."""

import os
import stat

from cbfs.ids import Digest
from cbfs.immutable import immutable
from cbfs.manifest.inode import Inode, shown_id
from cbfs.manifest.paths import Names


@immutable
class Entry:
    """`path` is from the volume's root, decoded as `os.fsdecode` does. `mode` includes the file's type."""

    path: str
    mode: int
    size: int
    mtime_ns: int
    uid: int
    gid: int
    inode: int

    @classmethod
    def of(cls, names: Names, inode: Inode) -> "Entry":
        owner = shown_id(inode.uid, os.geteuid()), shown_id(inode.gid, os.getegid())
        return cls(os.fsdecode(b"/".join(names)), inode.mode, inode.size, inode.mtime_ns, *owner, inode.number)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def is_directory(self) -> bool:
        return stat.S_ISDIR(self.mode)


@immutable
class Committed:
    number: int
    root: Digest
