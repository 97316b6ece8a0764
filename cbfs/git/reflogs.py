"""Reflogs, and the stash list, which is the reflog of `refs/stash`."""

import re
from collections.abc import Mapping
from contextlib import suppress

from cbfs.git.files import Directory, UnreadableError
from cbfs.git.refs import Refs, file_of, is_id
from cbfs.manifest.paths import Names

MAX_REFLOG_SIZE = 2**22

STASH = b"refs/stash"

Stash = dict[bytes, bytes]
"""Each entry's commit, oldest first, with the rest of its line: who made it, when, and its message."""

_LINE = re.compile(rb"^[0-9a-f]{40,64} ([0-9a-f]{64}|[0-9a-f]{40}) (.*)$", re.MULTILINE)


def log_of(name: bytes) -> Names:
    return (b"logs", *file_of(name))


def description(message: bytes, now_ns: int) -> bytes:
    return b"cbfs <cbfs@localhost> %d +0000\t%s" % (now_ns // 10**9, message)


def log_line(old: bytes | None, new: bytes, described: bytes) -> bytes:
    return b"%s %s %s\n" % (old or b"0" * len(new), new, described)


def extends_log(source: Directory, target: Directory, name: bytes) -> bool:
    """Whether the source's log of a ref is the target's with more lines, so that taking it loses nothing."""
    with suppress(UnreadableError):
        theirs, ours = (side.read(log_of(name), MAX_REFLOG_SIZE) or b"" for side in (source, target))
        return len(theirs) > len(ours) and theirs.startswith(ours)
    return False


def read_stash(git_directory: Directory, refs: Refs, now_ns: int) -> Stash:
    if not is_id(top := refs.get(STASH, b"")):
        return {}
    lines = _LINE.findall(git_directory.read(log_of(STASH), MAX_REFLOG_SIZE) or b"")
    stash = {commit: described for commit, described in lines if len(commit) == len(top)}
    stash[top] = stash.pop(top, description(b"stash", now_ns))
    return stash


def merge_stashes(base: Stash, source: Stash, target: Stash) -> Stash:
    """Takes the source's additions and removals. Entries that the target added stay on top."""
    older = {commit: line for commit, line in target.items() if commit in base and commit in source}
    theirs = {commit: line for commit, line in source.items() if commit not in base and commit not in target}
    ours = {commit: line for commit, line in target.items() if commit not in base}
    merged = older | theirs | ours
    return target if merged.keys() == target.keys() else merged


def encode_stash(stash: Mapping[bytes, bytes]) -> bytes:
    previous = [None, *stash]
    return b"".join(log_line(old, *entry) for old, entry in zip(previous, stash.items(), strict=False))
