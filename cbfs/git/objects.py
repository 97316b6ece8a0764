"""A repository's objects: finding them, reading them, and listing the files that another repository lacks.

Object ids are in hexadecimal, as refs and commits hold them.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from cbfs.git.encoding import digest
from cbfs.git.files import Directory, UnreadableError
from cbfs.git.packs import GitObject, Pack, Reader
from cbfs.manifest.inode import Inode
from cbfs.manifest.paths import Names

MAX_PACKS = 1024
"""Objects in further packs are still merged, but are not read."""
MAX_OBJECT_FILES = 2**20

_MAX_TAG_DEPTH = 8
_PACK_PARTS = (b".pack", b".idx", b".rev", b".mtimes", b".promisor", b".keep")
_PACK_INDEX = re.compile(rb"(?!tmp_|\.tmp-)(.+)\.idx", re.DOTALL)
_FAN_OUT, _LOOSE_NAME = re.compile(rb"[0-9a-f]{2}"), re.compile(rb"[0-9a-f]{38}|[0-9a-f]{62}")
_ID = rb"([0-9a-f]{64}|[0-9a-f]{40})\n"
_TREE, _PARENT, _TAGGED = (re.compile(field + _ID) for field in (b"tree ", b"parent ", b"object "))
_COMMIT_TIME = re.compile(rb"\ncommitter [^\n>]*> (\d{1,18}) ")


class Commit(NamedTuple):
    tree: bytes
    parents: tuple[bytes, ...]
    time: int


def parse_commit(data: bytes) -> Commit:
    """Reads only what a walk needs, so a commit with an odd author or encoding is accepted, as git accepts it."""
    if not (tree := _TREE.match(data)):
        raise UnreadableError("a commit is malformed")
    parents, at = [], tree.end()
    while parent := _PARENT.match(data, at):
        parents.append(parent[1])
        at = parent.end()
    time = _COMMIT_TIME.search(data, at - 1)
    return Commit(tree[1], tuple(parents), int(time[1]) if time else 0)


def _id_of(found: GitObject, id_size: int) -> bytes:
    return digest(b"%s %d\0%s" % (found.kind, len(found.data), found.data), id_size).hex().encode()


class ObjectDirectory:
    """The `objects` of one git directory."""

    def __init__(self, git_directory: Directory, id_size: int) -> None:
        self.git_directory = git_directory
        self._reader, self._id_size = Reader(git_directory), id_size

    @cached_property
    def pack_names(self) -> list[bytes]:
        """The names, without extensions, of the packs that have both their data and their index."""
        directory = self.git_directory.subdirectory(b"objects", b"pack")
        stems = (
            match[1] for name in (directory.names() if directory else ()) if (match := _PACK_INDEX.fullmatch(name))
        )
        return [stem for stem in stems if self.file(b"pack", stem + b".idx") and self.file(b"pack", stem + b".pack")]

    @cached_property
    def _packs(self) -> list[Pack]:
        packs = []
        for stem in self.pack_names[:MAX_PACKS]:
            if (index := self.file(b"pack", stem + b".idx")) and (data := self.file(b"pack", stem + b".pack")):
                with suppress(UnreadableError):
                    packs.append(Pack(self._reader, index, data, self._id_size))
        return packs

    @property
    def has_unread_packs(self) -> bool:
        return len(self._packs) < len(self.pack_names)

    def file(self, *names: bytes) -> Inode | None:
        inode = self.git_directory.find(b"objects", *names)
        return inode if inode and inode.is_regular else None

    def _packed(self, object_id: bytes) -> Iterator[tuple[Pack, int]]:
        binary = bytes.fromhex(object_id.decode())
        return ((pack, offset) for pack in self._packs if (offset := pack.offset_of(binary)) is not None)

    def has(self, object_id: bytes) -> bool:
        return bool(self.file(object_id[:2], object_id[2:]) or any(self._packed(object_id)))

    def read(self, object_id: bytes) -> GitObject | None:
        """Returns None unless a copy here is readable and has the right hash."""
        if loose := self.file(object_id[:2], object_id[2:]):
            with suppress(UnreadableError):
                header, _, data = self._reader.inflate(loose, 0).partition(b"\0")
                return self._checked(object_id, GitObject(header.partition(b" ")[0], data))
        for pack, offset in self._packed(object_id):
            with suppress(UnreadableError):
                return self._checked(object_id, pack.read(offset))
        return None

    def _checked(self, object_id: bytes, found: GitObject) -> GitObject:
        self._reader.budget.spend(len(found.data))
        if _id_of(found, self._id_size) != object_id:
            raise UnreadableError("an object fails its hash")
        return found


class Objects:
    """The objects that the target will have after the merge: its own and the source's."""

    def __init__(self, source: Directory, target: Directory, id_size: int) -> None:
        self.id_size = id_size
        self._source, self._target = ObjectDirectory(source, id_size), ObjectDirectory(target, id_size)

    def may_have(self, object_id: bytes) -> bool:
        """False only if the object is certainly missing."""
        sides = (self._source, self._target)
        is_found = any(side.has(object_id) or side.has_unread_packs for side in sides)
        return is_found or any(side.file(b"info", b"alternates") for side in sides)

    def read(self, object_id: bytes, kind: bytes) -> bytes:
        # Git knows the empty tree without storing it.
        if kind == b"tree" and object_id == _id_of(GitObject(kind, b""), self.id_size):
            return b""
        found = self._target.read(object_id) or self._source.read(object_id)
        if found is None or found.kind != kind:
            raise UnreadableError(f"a {kind.decode()} is missing or unreadable")
        return found.data

    def commit(self, object_id: bytes) -> Commit:
        return parse_commit(self.read(object_id, b"commit"))

    def peeled(self, object_id: bytes) -> bytes:
        """What an annotated tag points at. Any other id is returned as it is."""
        with suppress(UnreadableError):
            for _ in range(_MAX_TAG_DEPTH):
                if not (tagged := _TAGGED.match(self.read(object_id, b"tag"))):
                    break
                object_id = tagged[1]
        return object_id

    def files_to_copy(self) -> list[Names]:
        """The source's packs and loose objects that the target lacks."""
        found: list[Names] = []
        for stem in sorted(set(self._source.pack_names) - set(self._target.pack_names)):
            found += ((b"objects", b"pack", stem + part) for part in _PACK_PARTS)
        objects = self._source.git_directory.subdirectory(b"objects")
        for prefix in filter(_FAN_OUT.fullmatch, objects.names() if objects else ()):
            found += ((b"objects", prefix, name) for name in self._loose_to_copy(prefix))
            if len(found) > MAX_OBJECT_FILES:
                raise UnreadableError(f"it has more than {MAX_OBJECT_FILES:,} new object files")
        return found

    def _loose_to_copy(self, prefix: bytes) -> list[bytes]:
        source, target = self._source.git_directory, self._target.git_directory
        theirs, ours = source.subdirectory(b"objects", prefix), target.subdirectory(b"objects", prefix)
        # Adding or removing a name sets a directory's ctime, so equal inodes mean that neither side has done so.
        if theirs is None or (ours and theirs.find() == ours.find()):
            return []
        names = filter(_LOOSE_NAME.fullmatch, sorted(set(theirs.names()) - set(ours.names() if ours else ())))
        return [name for name in names if self._source.file(prefix, name) and not self._target.has(prefix + name)]
