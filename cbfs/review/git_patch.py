"""One change in the format of `git diff`.

What `git apply` would refuse, or has no words for, becomes a comment: lines that start with `#`, which it skips. Every
line of a comment is escaped and has that start, so no name or content can end one.
"""

import hashlib
import io
import re
import stat
import zlib
from base64 import b85encode
from collections.abc import Iterator
from string import ascii_lowercase, ascii_uppercase

from cbfs.git.categories import Category
from cbfs.history.patch import NO_FILE, is_binary, label
from cbfs.immutable import immutable
from cbfs.manifest.extents import ExtentReader
from cbfs.manifest.paths import Names, find
from cbfs.review import lines
from cbfs.review.files import Change, File, is_equal
from cbfs.text import printable, printable_line, size_text

MAX_FILE_SIZE = 32 * 2**20
MAX_LINES = 1_000_000
_MAX_SCRIPT_SIZE = 64 * 2**10
_LENGTH_LETTERS = (ascii_uppercase + ascii_lowercase).encode()
_BYTES_PER_LINE = 52
_SHORT_ID = 7

# Git also refuses the spellings that mean the same on Windows.
_GIT_DIRECTORY = re.compile(rb"(?:^|[/\\])(?:\.git|git~1)[. ]*(?:$|[/\\:])", re.IGNORECASE)
_GIT_MODULES = re.compile(rb"(?:^|[/\\])(?:\.gitmodules|gitmod~[1-4]|gi7eba~[1-9])[. ]*(?:$|[/:])", re.IGNORECASE)


@immutable
class FilePatch:
    """`text` is whole lines. `omission` says why `git apply` will not make this change, or all of it."""

    change: Change
    text: bytes
    omission: str | None = None


@immutable
class LineCount:
    """Both counts are None for a binary file, and for one that is too large."""

    change: Change
    added: int | None
    removed: int | None


def line_count(change: Change, read: ExtentReader) -> LineCount:
    old, new = (side if side and side.has_content else None for side in (change.old, change.new))
    if old and new and is_equal(old, new, read):
        return LineCount(change, 0, 0)
    if _is_too_large(old, new) or not _is_text(*(contents := _contents(old, new, read))):
        return LineCount(change, None, None)
    edits = lines.edits(*map(_lines, contents))
    added = sum(edit.new_end - edit.new_start for edit in edits)
    return LineCount(change, added, sum(edit.old_end - edit.old_start for edit in edits))


class PatchWriter:
    """Paths start at `top`. A patch `for_reading` has plain names and no binary data, and is not meant to apply."""

    def __init__(self, top: Names, for_reading: bool, read: ExtentReader) -> None:
        self._top = top
        self._for_reading = for_reading
        self._read = read

    def patch(self, change: Change) -> FilePatch:
        text, omission = b"", None
        if change.warning:
            text += _comment(f"{change.warning}: {self._shown(change.file)}")
        for old, new in self._parts(change):
            part, reason = self._part(change, old, new)
            text, omission = text + part, omission or reason
        return FilePatch(change, text, omission)

    def _parts(self, change: Change) -> list[tuple[File | None, File | None]]:
        old, new = change.old, change.new
        if not (old and new) or change.is_directory:
            return [(old, new)]
        is_split = change.is_type_change
        if old.names != new.names and not self._for_reading:
            # Git takes a path to lie beyond a symlink that was renamed away, but not beyond one that was removed.
            swaps_with_directory = find(new.view, old.names) or find(old.view, new.names)
            is_split = bool(
                self._refusal(old) or self._refusal(new) or (old.type == stat.S_IFLNK and swaps_with_directory)
            )
        return [(old, None), (None, new)] if is_split else [(old, new)]

    def _part(self, change: Change, old: File | None, new: File | None) -> tuple[bytes, str | None]:
        file = next(side for side in (new, old) if side)
        if not file.has_content:
            if change.is_repository:
                return b"", "inside .git"
            noun = "directory" if change.is_directory else "special file"
            verb = f"changed{_permissions(old, new)}" if old and new else "added" if new else "removed"
            return _comment(f"{noun} {verb}: {self._shown(file)}"), "a directory or a special file"
        is_same = bool(old and new and is_equal(old, new, self._read))
        if not is_same and _is_too_large(old, new):
            reason = f"over {size_text(MAX_FILE_SIZE)}"
            paths = " -> ".join(dict.fromkeys(self._shown(side) for side in (old, new) if side))
            return _comment(f"{change.kind.value}, and left out since it is {reason}: {paths}"), reason
        refusal = self._refusal(file)
        is_plain = self._for_reading or refusal is not None
        note = b""
        if old and new and old.inode.mode != new.inode.mode and _git_mode(old) == _git_mode(new):
            note = _comment(f"permissions changed{_permissions(old, new)}: {self._shown(file)}")
            if is_same and old.names == new.names:
                return note, "permissions that git does not keep"
        text = b"".join(self._header(old, new, change.similarity, is_plain))
        if not is_same:
            text += b"".join(self._body(old, new, is_plain, change.category is Category.RUNS_UNASKED))
        if refusal and not self._for_reading:
            text = b"".join(_comment(printable_line(line)) for line in text.split(b"\n")[:-1])
        return note + text, refusal

    def _refusal(self, file: File) -> str | None:
        if not self._is_inside(file):
            return f"outside {printable(b'/'.join(self._top))}"
        if _GIT_DIRECTORY.search(self._path(file)):
            return "inside .git"
        if file.type == stat.S_IFLNK and _GIT_MODULES.search(self._path(file)):
            return "a symlink that git refuses"
        return None

    def _is_inside(self, file: File) -> bool:
        return len(file.names) > len(self._top) and file.names[: len(self._top)] == self._top

    def _path(self, file: File) -> bytes:
        if self._is_inside(file):
            return b"/".join(file.names[len(self._top) :])
        return b"/".join((*[b".."] * len(self._top), *file.names))

    def _shown(self, file: File) -> str:
        return printable(self._path(file)) + "/" * file.inode.is_directory

    def _label(self, side: bytes, file: File | None, is_plain: bool) -> bytes:
        if file is None:
            return NO_FILE
        return side + printable(self._path(file)).encode() if is_plain else label(side, self._path(file))

    def _header(self, old: File | None, new: File | None, similarity: int | None, is_plain: bool) -> Iterator[bytes]:
        yield b"diff --git %s %s\n" % (
            self._label(b"a/", old or new, is_plain),
            self._label(b"b/", new or old, is_plain),
        )
        if old and new:
            if _git_mode(old) != _git_mode(new):
                yield b"old mode %o\nnew mode %o\n" % (_git_mode(old), _git_mode(new))
            if old.names != new.names:
                yield b"" if similarity is None else b"similarity index %d%%\n" % similarity
                yield b"rename from %s\n" % self._label(b"", old, is_plain)
                yield b"rename to %s\n" % self._label(b"", new, is_plain)
        elif old:
            yield b"deleted file mode %o\n" % _git_mode(old)
        elif new:
            yield b"new file mode %o\n" % _git_mode(new)

    def _body(self, old: File | None, new: File | None, is_plain: bool, runs_unasked: bool) -> Iterator[bytes]:
        before, after = _contents(old, new, self._read)
        length = _SHORT_ID if is_plain else None
        mode = b" %o" % _git_mode(old) if old and new and _git_mode(old) == _git_mode(new) else b""
        yield b"index %s..%s%s\n" % (_blob_id(old, before)[:length], _blob_id(new, after)[:length], mode)
        source, target = self._label(b"a/", old, is_plain), self._label(b"b/", new, is_plain)
        # A shell runs a script that has a zero byte in it, so that must not keep a hook from being read.
        is_script = is_plain and runs_unasked and max(len(before), len(after)) <= _MAX_SCRIPT_SIZE
        if before == after:
            return
        if is_script or _is_text(before, after):
            yield b"--- %s\n+++ %s\n" % (source, target)
            yield from lines.hunks(_lines(before), _lines(after))
        elif is_plain:
            yield b"Binary files %s and %s differ\n" % (source, target)
        else:
            yield b"GIT binary patch\n"
            yield from _literal(after)
            yield from _literal(before)


def _comment(line: str) -> bytes:
    return f"# {line}\n".encode()


def _permissions(old: File, new: File) -> str:
    was, now = stat.S_IMODE(old.inode.mode), stat.S_IMODE(new.inode.mode)
    return "" if was == now else f" from {was:o} to {now:o}"


def _git_mode(file: File) -> int:
    if file.type == stat.S_IFLNK:
        return stat.S_IFLNK
    return stat.S_IFREG | (0o755 if file.inode.mode & stat.S_IXUSR else 0o644)


def _is_too_large(*files: File | None) -> bool:
    return any(file and file.inode.size > MAX_FILE_SIZE for file in files)


def _contents(old: File | None, new: File | None, read: ExtentReader) -> tuple[bytes, bytes]:
    return old.read(read) if old else b"", new.read(read) if new else b""


def _is_text(*contents: bytes) -> bool:
    return not any(is_binary(data) or data.count(b"\n") > MAX_LINES for data in contents)


def _lines(data: bytes) -> list[bytes]:
    return io.BytesIO(data).readlines()


def _blob_id(file: File | None, data: bytes) -> bytes:
    if file is None:
        return b"0" * 40
    return hashlib.sha1(b"blob %d\0%s" % (len(data), data), usedforsecurity=False).hexdigest().encode()


def _literal(data: bytes) -> Iterator[bytes]:
    """A whole file, deflated, in base 85. Each line starts with a letter for the number of bytes in it."""
    yield b"literal %d\n" % len(data)
    packed = zlib.compress(data)
    for start in range(0, len(packed), _BYTES_PER_LINE):
        piece = packed[start : start + _BYTES_PER_LINE]
        yield b"%c%s\n" % (_LENGTH_LETTERS[len(piece) - 1], b85encode(piece, pad=True))
    yield b"\n"
