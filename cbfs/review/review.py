"""A review of what changed between two snapshots. Its cost follows the change, and hidden files are never read."""

import os
from collections.abc import AsyncIterator, Sequence
from typing import Protocol

import trio

from cbfs.boundary import Boundary, public
from cbfs.errors import NotFoundError
from cbfs.history.changes import ChangeKind, split_paths
from cbfs.manifest.extents import Extent, ExtentReader
from cbfs.manifest.paths import Names, PathLike, find, show, split_path
from cbfs.manifest.snapshot import Snapshot
from cbfs.review.files import Change
from cbfs.review.git_patch import FilePatch, LineCount, PatchWriter, line_count
from cbfs.review.listing import Hidden, Lister, Listing


class Contents(Protocol):
    def read_extent(self, extent: Extent) -> bytes: ...


class Review:
    """The changes between two trees, without git's internals and ignored files, which are only counted."""

    def __init__(
        self,
        sides: tuple[Snapshot, Snapshot],
        lister: Lister,
        listing: Listing,
        read: ExtentReader,
        boundary: Boundary | None,
    ) -> None:
        self.boundary = boundary
        self._sides = sides
        self._lister = lister
        self._listing = listing
        self._read = read
        has_moves = any(change.is_directory and change.kind is ChangeKind.RENAMED for change in listing.changes)
        self._by_file = None if has_moves else self

    def __repr__(self) -> str:
        return f"<Review of {len(self.changes)} changes, and {self.hidden.git + self.hidden.ignored} hidden>"

    @property
    def changes(self) -> tuple[Change, ...]:
        """In the order of their paths. A renamed directory is one change, followed by those inside it."""
        return self._listing.changes

    @property
    def hidden(self) -> Hidden:
        return self._listing.hidden

    @property
    def may_lack_renames(self) -> bool:
        """Too many files came and went to compare each with each, so an edited and renamed one may be listed twice."""
        return self._listing.may_lack_renames

    @property
    def unknown_paths(self) -> tuple[str, ...]:
        """The paths that were asked for and are in neither tree."""
        return self._lister.unknown_paths

    @public
    async def by_file(self) -> "Review":
        """The same review as the patch has it, with a rename for each file in a renamed directory."""
        if self._by_file is None:
            listing = await trio.to_thread.run_sync(self._lister.listing, True)
            self._by_file = Review(self._sides, self._lister, listing, self._read, self.boundary)
        return self._by_file

    @public
    async def line_counts(self) -> list[LineCount]:
        """The lines that each of `changes` adds and removes."""
        return await trio.to_thread.run_sync(lambda: [line_count(change, self._read) for change in self.changes])

    @public
    async def work_tree(self) -> str:
        """The innermost git work tree that holds all the changes, or "" for the volume's root."""
        return os.fsdecode(b"/".join(await trio.to_thread.run_sync(self._work_tree)))

    def _work_tree(self) -> Names:
        parents = [file.names[:-1] for change in self.changes for file in (change.old, change.new) if file]
        # Whatever the first and the last path share, all do.
        first, last = min(parents, default=()), max(parents, default=())
        for depth in range(len(first), 0, -1):
            top = first[:depth]
            is_shared = top == last[:depth] and all(self._has_directory(top))
            if is_shared and any(find(side, (*top, b".git")) for side in self._sides):
                return top
        return ()

    def _has_directory(self, names: Names) -> list[bool]:
        return [bool((inode := find(side, names)) and inode.is_directory) for side in self._sides]

    @public
    async def patch(
        self, relative_to: PathLike | None = None, *, for_reading: bool = False
    ) -> AsyncIterator[FilePatch]:
        """The patch, a file at a time. Its paths start at `relative_to`, which by default is `work_tree()`.

        Joined, the texts apply with `git apply` in that directory. With `for_reading` they need not: names are not
        quoted, binary files are only named, and changes in `.git` are shown like any other.
        """
        top = split_path(await self.work_tree() if relative_to is None else relative_to)
        if not any(await trio.to_thread.run_sync(self._has_directory, top)):
            raise NotFoundError(f"{show(top)} is not a directory of the volume; `cbfs ls` lists what is")
        writer = PatchWriter(top, for_reading, self._read)
        for change in (await self.by_file()).changes:
            yield await trio.to_thread.run_sync(writer.patch, change)


async def review(
    repository: Contents,
    old: Snapshot,
    new: Snapshot,
    paths: Sequence[PathLike] = (),
    *,
    everything: bool = False,
    boundary: Boundary | None = None,
) -> Review:
    """Reviews what is under `paths`, or the whole tree. A path that would be hidden is listed if it is named."""
    selected = split_paths(paths)

    def read(extent: Extent) -> bytes:
        trio.from_thread.check_cancelled()
        return repository.read_extent(extent)

    def build() -> Review:
        lister = Lister(old, new, selected, everything, read)
        return Review((old, new), lister, lister.listing(by_file=False), read, boundary)

    return await trio.to_thread.run_sync(build)
