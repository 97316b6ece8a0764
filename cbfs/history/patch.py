"""A change to a text file as a unified diff. Renames, modes and empty files are not part of one."""

import difflib
import io
import os
import re
import stat
import zlib

from cbfs.history.changes import PathChange
from cbfs.manifest.extents import ExtentReader, read_range
from cbfs.manifest.inode import Inode
from cbfs.manifest.paths import path_of
from cbfs.manifest.snapshot import Snapshot

MAX_TEXT_SIZE = 4 * 2**20
NO_FILE = b"/dev/null"
_CONTROLS = bytes({*range(0x20), 0x7F} - set(b"\a\b\t\n\v\f\r\x1a\x1b"))
"""Control bytes that do not occur in text, in any encoding that extends ASCII. They are about 9% of compressed data."""

_MAX_CONTROL_FRACTION = 0.01
_MAX_ZLIB_CHECK_SIZE = 1024


def is_binary(data: bytes) -> bool:
    """Stricter than `cbfs.text.is_text`, which chooses where to look for secrets and so must miss nothing."""
    if b"\0" in data or (len(data) <= _MAX_ZLIB_CHECK_SIZE and _is_zlib(data)):
        return True
    try:
        data.decode()
    except UnicodeDecodeError:
        return len(data) - len(data.translate(None, _CONTROLS)) > _MAX_CONTROL_FRACTION * len(data)
    return False


def _is_zlib(data: bytes) -> bool:
    """Recognises a zlib stream, such as a loose git object. It ends in a checksum, so text never matches by chance."""
    try:
        zlib.decompress(data)
    except zlib.error:
        return False
    return True


def _text(snapshot: Snapshot, inode: Inode | None, read: ExtentReader) -> list[bytes] | None:
    """Returns the file's lines, or None if it is binary, too large, or neither a regular file nor a symlink."""
    if inode is None:
        return []
    if not (stat.S_ISREG(inode.mode) or stat.S_ISLNK(inode.mode)) or inode.size > MAX_TEXT_SIZE:
        return None
    data = read_range(snapshot.content(inode.number), 0, inode.size, read)
    return None if is_binary(data) else io.BytesIO(data).readlines()


def quoted(name: bytes, even_spaces: bool = False) -> bytes:
    """Returns a file name as git and patch read it: in quotes, with escapes, if it has special characters."""
    escaped = re.sub(rb'[^ -~]|["\\]', lambda byte: b"\\%03o" % ord(byte[0]), name)
    return name if escaped == name and not (even_spaces and b" " in name) else b'"' + escaped + b'"'


def label(side: bytes, path: str | bytes) -> bytes:
    """Returns a diff header's file name."""
    return quoted(side + os.fsencode(path), even_spaces=True)


def terminated(line: bytes) -> bytes:
    return line if line.endswith(b"\n") else line + b"\n\\ No newline at end of file\n"


def unified_diff(change: PathChange, old: Snapshot, new: Snapshot, read: ExtentReader) -> bytes:
    if change.is_directory or (change.old and change.new and change.old.version == change.new.version):
        return b""
    # A file with one name may have moved with a directory above it.
    old_path = path_of(old, change.old.links[0]) if change.old and len(change.old.links) == 1 else None
    source = label(b"a/", old_path or change.old_path or change.path) if change.old else NO_FILE
    target = label(b"b/", change.path) if change.new else NO_FILE
    before, after = _text(old, change.old, read), _text(new, change.new, read)
    if before is None or after is None:
        return b"Binary files %s and %s differ\n" % (source, target)
    lines = difflib.diff_bytes(difflib.unified_diff, before, after, source, target)
    return b"".join(map(terminated, lines))
