"""Repositories that keep their refs in a reftable. The tables are not parsed, so only one side may have changed."""

from cbfs.errors import ConflictError
from cbfs.git.editor import Editor
from cbfs.git.files import Directory

_MAX_LIST_SIZE = 2**20


def _tables(git_directory: Directory | None) -> bytes | None:
    """A table is never rewritten and has a random name, so the list of names stands for all the refs."""
    return git_directory.read((b"reftable", b"tables.list"), _MAX_LIST_SIZE) if git_directory else None


def uses_reftable(git_directory: Directory) -> bool:
    return git_directory.find(b"reftable", b"tables.list") is not None


def merge_tables(base: Directory | None, source: Directory, target: Directory, editor: Editor) -> bool:
    """Takes the source's refs, HEAD and index whole if only it changed its tables. Returns whether it did."""
    old, theirs, ours = _tables(base), _tables(source), _tables(target)
    if theirs is None or ours is None:
        raise ConflictError("only one side keeps its refs in a reftable; use `git refs migrate` to make them alike")
    if theirs in (old, ours):
        return False
    if ours != old:
        raise ConflictError(
            "both sides changed refs that are kept in a reftable; "
            "run `git refs migrate --ref-format=files` on both, or bring the commits over with `git fetch`"
        )
    if target.has(b"index.lock") or target.find(b"reftable", b"tables.list.lock"):
        raise ConflictError("a git command is running in it; try again when that has ended")
    editor.remove((b"reftable",))
    editor.remove((b"index",))
    for name in (*theirs.split(), b"tables.list"):
        editor.copy(source, (b"reftable", name))
    for name in source.names():
        if name == b"index" or name.startswith(b"sharedindex."):
            editor.copy(source, (name,))
    return True
