"""What a merge reports."""

import enum
from collections.abc import Sequence
from typing import Literal

from cbfs.errors import ConflictError
from cbfs.immutable import immutable
from cbfs.text import counted, printable

Resolution = Literal["markers", "ours", "theirs"]
"""As in git, ours is the side that is merged into: the parent in a merge, and the fork in an update."""

_MAX_LISTED = 50


class ConflictKind(enum.StrEnum):
    LINES = "lines"
    CONTENT = "content"
    DELETED = "deleted"
    MOVED = "moved"
    NAME = "name"
    DATABASE = "database"
    REPOSITORY = "repository"


_REASONS = {
    ConflictKind.LINES: "both sides changed the same lines",
    ConflictKind.CONTENT: "both sides changed it, and it cannot be merged by line",
    ConflictKind.DELETED: "one side changed it, and the other deleted it",
    ConflictKind.MOVED: "the two sides' moves do not fit together",
    ConflictKind.NAME: "each side put something else at this name",
    ConflictKind.DATABASE: "both sides changed this database or its journal; close it before you settle that",
    ConflictKind.REPOSITORY: "one side changed this git repository, and the other removed it",
}


@immutable
class Conflict:
    path: str
    kind: ConflictKind

    def __str__(self) -> str:
        return f"{printable(self.path)}: {_REASONS[self.kind]}"


class MergeConflictError(ConflictError):
    """Nothing was changed. `conflicts` lists the paths."""

    def __init__(self, conflicts: Sequence[Conflict]) -> None:
        super().__init__(conflicts)

    @property
    def conflicts(self) -> Sequence[Conflict]:
        conflicts: Sequence[Conflict] = self.args[0]
        return conflicts

    def __str__(self) -> str:
        lines = [f"  {conflict}" for conflict in self.conflicts[:_MAX_LISTED]]
        lines += [f"  and {len(self.conflicts) - _MAX_LISTED:,} more"] * (len(self.conflicts) > _MAX_LISTED)
        return "\n".join([f"nothing was changed, because of {counted(len(self.conflicts), 'conflict')}:", *lines])


@immutable
class MergeResult:
    """`commit` is None if there was nothing to bring, or in a dry run. What is left out stays unmerged in the fork."""

    commit: int | None
    changed: tuple[str, ...]
    """The paths that it changed, less ignored files. Git's internals are given as their `.git`."""
    ignored: int
    """The number of ignored files and directories that it changed."""
    open_databases: tuple[str, ...]
    """Those that it replaced while a program may have had them open."""
    conflicts: tuple[Conflict, ...]
    """Those that `resolve` settled."""
    left_out: tuple[str, ...]
    """Changes to things that run unasked, which are merged only when they are named."""
    passed_over: tuple[str, ...]
    """Ignored files that both sides changed, with build outputs last. The side that is merged into keeps its own."""
    kept_refs: tuple[tuple[str, str, str], ...]
    """For each git ref that cannot have both sides' commits: its repository, its name, and the ref with the rest."""
