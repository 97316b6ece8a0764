"""A repository's refs: `packed-refs`, overlaid by loose files.

A value is an object id in hexadecimal, `ref: NAME` for a symbolic ref, or `BROKEN`. A missing ref is None.
"""

import io
import re
import stat
from collections.abc import Iterable, Mapping
from itertools import islice

from cbfs.git.editor import Editor
from cbfs.git.files import MAX_LINE_SIZE, Directory, UnreadableError
from cbfs.manifest import paths
from cbfs.manifest.inode import MAX_NAME_SIZE, Inode
from cbfs.manifest.paths import Names

MAX_PACKED_REFS_SIZE = 2**25
MAX_LOOSE_REFS = 100_000
MAX_REF_NAME_SIZE = 1024

HEAD = b"HEAD"
BROKEN = b""

Refs = Mapping[bytes, bytes]
Updates = Mapping[bytes, bytes | None]

_SYMBOLIC = b"ref: "
_MAX_HOPS = 5
_VALUE = re.compile(rb"([0-9a-fA-F]{64}|[0-9a-fA-F]{40})(?:\s|\Z)|ref:\s*(\S+)\s*\Z")
_PER_WORKTREE = (b"refs/bisect/", b"refs/worktree/", b"refs/rewritten/")
_PACKED_LINE = re.compile(rb"^[0-9a-fA-F]+ ([^\r\n]*)\r*(?:\n\^.*)?\n?", re.MULTILINE)


def is_id(value: bytes | None) -> bool:
    return bool(value) and not (value or b"").startswith(_SYMBOLIC)


def is_valid_name(name: bytes) -> bool:
    from dulwich.refs import Ref, check_ref_format

    return _fits(name) and check_ref_format(Ref(name))


def _fits(name: bytes) -> bool:
    is_short = len(name) <= MAX_REF_NAME_SIZE and max(map(len, name.split(b"/"))) <= MAX_NAME_SIZE
    return is_short and name.startswith(b"refs/")


def file_of(name: bytes) -> Names:
    return tuple(name.split(b"/"))


def directories_of(name: bytes) -> list[bytes]:
    return [name[: slash.start()] for slash in re.finditer(b"/", name)]


def follow(refs: Refs, value: bytes) -> tuple[list[bytes], bytes | None]:
    """Returns the names that a value leads through, and what the last of them holds."""
    names: list[bytes] = []
    while value.startswith(_SYMBOLIC):
        names.append(value.removeprefix(_SYMBOLIC))
        if names[-1] not in refs:
            return names, None
        value = refs[names[-1]] if len(names) <= _MAX_HOPS else BROKEN
    return names, value


def read_value(directory: Directory, inode: Inode | None) -> bytes:
    if inode is None:
        return BROKEN
    prefix = _SYMBOLIC if stat.S_ISLNK(inode.mode) else b""
    if not (match := _VALUE.match(prefix + directory.read_part(inode, 0, MAX_LINE_SIZE))):
        return BROKEN
    if match[1]:
        return match[1].lower()
    return _SYMBOLIC + match[2] if is_valid_name(match[2]) else BROKEN


def read_head(git_directory: Directory) -> bytes:
    return read_value(git_directory, git_directory.find(HEAD))


def parse_packed_refs(data: bytes) -> dict[bytes, bytes]:
    from dulwich.errors import PackedRefsException
    from dulwich.refs import read_packed_refs_with_peeled

    try:
        lines = read_packed_refs_with_peeled(io.BytesIO(data))
        return {name: value.lower() for value, name, _ in lines if _fits(name)}
    except PackedRefsException:
        raise UnreadableError("packed-refs is malformed") from None


class RefReader:
    """The sides of a merge usually have the same `packed-refs`, which this parses once."""

    def __init__(self) -> None:
        self._parsed: dict[bytes, Refs] = {}

    def read(self, git_directory: Directory) -> dict[bytes, bytes]:
        """Leaves out the refs that belong to one worktree."""
        data = git_directory.read((b"packed-refs",), MAX_PACKED_REFS_SIZE) or b""
        if data not in self._parsed:
            self._parsed[data] = parse_packed_refs(data)
        refs = {**self._parsed[data], **_loose_refs(git_directory)}
        return {name: value for name, value in refs.items() if not name.startswith(_PER_WORKTREE)}


def _loose_refs(git_directory: Directory) -> dict[bytes, bytes]:
    top, refs = git_directory.find(b"refs"), {}
    entries = paths.walk(git_directory.view, top, (b"refs",)) if top and top.is_directory else iter(())
    for names, inode in islice(entries, MAX_LOOSE_REFS):
        if len(name := b"/".join(names)) > MAX_REF_NAME_SIZE:
            raise UnreadableError(f"a ref's name is longer than {MAX_REF_NAME_SIZE:,} bytes")
        if not inode.is_directory and is_valid_name(name):
            refs[name] = read_value(git_directory, inode)
    if next(entries, None):
        raise UnreadableError(f"it has more than {MAX_LOOSE_REFS:,} loose refs")
    return refs


def write_refs(git_directory: Directory, editor: Editor, updates: Updates) -> None:
    """Sets refs as loose files, and removes those whose value is None from both places."""
    removed = {name for name, value in updates.items() if value is None}
    if removed:
        _remove_packed(git_directory, editor, removed)
    remove_files(git_directory, editor, (file_of(name) for name in removed))
    for name, value in updates.items():
        if value is not None:
            editor.write(file_of(name), value + b"\n")


def remove_files(git_directory: Directory, editor: Editor, files: Iterable[Names]) -> None:
    for names in files:
        if (inode := git_directory.find(*names)) and not inode.is_directory:
            editor.remove(names)


def _remove_packed(git_directory: Directory, editor: Editor, names: set[bytes]) -> None:
    data = git_directory.read((b"packed-refs",), MAX_PACKED_REFS_SIZE) or b""
    if (left := _PACKED_LINE.sub(lambda line: b"" if line[1] in names else line[0], data)) != data:
        editor.write((b"packed-refs",), left)
