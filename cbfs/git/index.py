"""Git's index file, in versions 2 to 4.

dulwich's reader is not used. It misreads long paths and version 4's lengths above 127, and passes over the extensions
that mark a split or sparse index.
"""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from cbfs.git.encoding import digest, encode_offset, read_offset
from cbfs.git.files import Directory, UnreadableError

MAX_INDEX_SIZE = 2**28
MAX_PATH_SIZE = 2**13

_HEADER = struct.Struct(">4sII")
_STAT_SIZE, _MTIME_SECONDS, _MODE = 40, slice(8, 12), slice(24, 28)
_EXTENDED, _STAGE, _LENGTH = 0x4000, 0x3000, 0x0FFF
_SKIP_WORKTREE = 0x4000
_MAX_EXPANSION = 64
"""How many times larger than the file its paths may be, once version 4's shared prefixes are expanded."""


class Entry(NamedTuple):
    path: bytes
    stat: bytes
    """The cached result of `lstat`, which includes the mode."""
    object_id: bytes
    flags: int = 0
    extended_flags: int = 0

    @classmethod
    def without_stat(cls, path: bytes, mode: int, object_id: bytes) -> "Entry":
        """An entry that makes git compare the file's content the next time that it looks."""
        return cls(path, bytes(_MODE.start) + mode.to_bytes(4) + bytes(_STAT_SIZE - _MODE.stop), object_id)

    @property
    def mode(self) -> int:
        return int.from_bytes(self.stat[_MODE])

    @property
    def mtime_seconds(self) -> int:
        return int.from_bytes(self.stat[_MTIME_SECONDS])

    @property
    def is_unmerged(self) -> bool:
        return bool(self.flags & _STAGE)

    @property
    def skips_worktree(self) -> bool:
        return bool(self.extended_flags & _SKIP_WORKTREE)


class Index(NamedTuple):
    version: int
    entries: list[Entry]
    extensions: dict[bytes, bytes]

    @property
    def is_complete(self) -> bool:
        """False for a split or sparse index. Only an extension whose name starts with a capital may be dropped."""
        return all(name[:1].isupper() for name in self.extensions)


def read_index(git_directory: Directory, id_size: int, name: bytes = b"index") -> Index:
    data = git_directory.read((name,), MAX_INDEX_SIZE)
    return Index(2, [], {}) if data is None else parse_index(data, id_size)


def parse_index(data: bytes, id_size: int) -> Index:
    body, checksum = data[:-id_size], data[-id_size:]
    # With `index.skipHash`, git writes zeros.
    if any(checksum) and checksum != digest(body, id_size):
        raise UnreadableError("the index fails its checksum")
    try:
        return _parse(body, id_size)
    except (struct.error, ValueError, IndexError):
        raise UnreadableError("the index is malformed") from None


def _parse(body: bytes, id_size: int) -> Index:
    signature, version, count = _HEADER.unpack_from(body)
    if signature != b"DIRC" or version not in (2, 3, 4):
        raise ValueError
    fixed = struct.Struct(f">{_STAT_SIZE}s{id_size}sH")
    entries, at, path, room = [], _HEADER.size, b"", min(MAX_INDEX_SIZE, _MAX_EXPANSION * len(body))
    for _ in range(count):
        start, at, extended_flags = at, at + fixed.size, 0
        stat, object_id, flags = fixed.unpack_from(body, start)
        if flags & _EXTENDED:
            extended_flags, at = int.from_bytes(body[at : at + 2]), at + 2
        prefix = b""
        if version == 4:
            dropped, at = read_offset(body, at)
            prefix = path[: max(0, len(path) - dropped)]
        end = body.index(0, at, at + MAX_PATH_SIZE - len(prefix))
        path = prefix + body[at:end]
        at = end + 1 if version == 4 else end + 8 - (end - start) % 8
        if (room := room - len(path)) < 0:
            raise ValueError
        entries.append(Entry(path, stat, object_id, flags & ~(_LENGTH | _EXTENDED), extended_flags))
    extensions = {}
    while at < len(body):
        name, size = struct.unpack_from(">4sI", body, at)
        extensions[name], at = body[at + 8 : at + 8 + size], at + 8 + size
    if at != len(body):
        raise ValueError
    return Index(version, entries, extensions)


def encode_index(version: int, entries: Iterable[Entry], id_size: int) -> bytes:
    """Writes no extensions. They are caches, which git rebuilds."""
    ordered = sorted(entries, key=lambda entry: (entry.path, entry.flags & _STAGE))
    if version == 2 and any(entry.extended_flags for entry in ordered):
        version = 3
    parts, previous = [_HEADER.pack(b"DIRC", version, len(ordered))], b""
    for path, stat, object_id, flags, extended_flags in ordered:
        flags |= min(len(path), _LENGTH) | (_EXTENDED if extended_flags else 0)
        fixed = stat + object_id + flags.to_bytes(2) + (extended_flags.to_bytes(2) if extended_flags else b"")
        if version == 4:
            directory = previous[: previous.rfind(b"/") + 1]
            shared = len(directory) if path.startswith(directory) else 0
            parts += (fixed, encode_offset(len(previous) - shared), path[shared:], b"\0")
        else:
            parts += (fixed, path, bytes(8 - (len(fixed) + len(path)) % 8))
        previous = path
    body = b"".join(parts)
    return body + digest(body, id_size)
