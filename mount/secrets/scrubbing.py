"""Replacing secret values with placeholders before changes are frozen, so that no commit ever holds one."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import trio

from cbfs.errors import CapacityError, IntegrityError
from cbfs.manifest import extents as extent_lists
from cbfs.manifest.extents import Extent, Unsent
from cbfs.manifest.inode import Inode
from cbfs.manifest.paths import path_of
from cbfs.text import TEXT_SAMPLE_SIZE, is_text
from mount.cache.spool import CacheFull
from mount.fs.tree import Stale, Tree
from mount.secrets.patterns import CONTEXT_SIZE, Match, Pattern, find_matches
from mount.secrets.shown_files import ShownFiles
from mount.sync.pieces import Pieces

_STEP = 2**20
_Window = tuple[int, tuple[Extent, ...]]


_SWAP_FILE = re.compile(rb"\..*\.s[a-w][a-z]", re.DOTALL)
_GIT_NAMES = re.compile(
    rb"(^|/)[^/]*\.git/((worktrees|modules)/.*/)?([A-Z_]*HEAD|packed-refs|(logs|refs)/.*)(\.lock)?$"
)
"""Git's refs are not scrubbed. A branch's name is also a file name, so that would hide nothing and break the repo."""


def _padded(match: Match) -> Match:
    """Pads the replacement to the value's length, for vim's swap files, which hold edited text and binary offsets."""
    pattern = match.pattern
    stored = pattern.stored if len(pattern.stored) <= pattern.length else b""
    return replace(match, pattern=replace(pattern, stored=stored.ljust(pattern.length, b" " if stored else b"*")))


class Scrubber:
    def __init__(self, tree: Tree, pieces: Pieces, patterns: dict[bytes, Pattern]) -> None:
        self.files = ShownFiles(tree)
        self.lines_of: Callable[[Inode], list[Match]] = lambda _: []
        """Finds the whole lines that were shown resolved and have been written back."""
        self.binary_files: dict[int, tuple[int, str]] = {}
        """The version of each file that holds a value and is not text, and the value's key."""
        self._tree = tree
        self._pieces = pieces
        self._patterns = patterns
        self._held_back: dict[int, Inode | None] = {}

    def _windows(self, number: int) -> Iterator[_Window]:
        """Yields the unsent parts of a file in chunks, each with enough overlap to hold a whole value."""
        margin = max((pattern.length + CONTEXT_SIZE for pattern in self._patterns.values()), default=0)
        extents = self._tree.state.draft.contents.get(number, ())
        runs: list[list[int]] = []
        for extent in extents if margin else ():
            if isinstance(extent.source, Unsent):
                if runs and extent.offset - runs[-1][1] < margin:
                    runs[-1][1] = extent.end
                else:
                    runs.append([extent.offset, extent.end])
        for first, last in runs:
            for step in range(first, last, _STEP):
                start = max(0, step - margin)
                yield start, tuple(extent_lists.window(extents, start, min(last, step + _STEP) + margin))

    def _read(self, extents: Sequence[Extent], start: int, end: int) -> bytes:
        def read(extent: Extent) -> bytes:
            try:
                return self._tree.read_extent(extent)
            except IntegrityError:
                # Lost bytes are reported where they are packed. They hold no value that anyone could read.
                return b"?" * extent.length

        return extent_lists.read_range(extents, start, end, read)

    def _matches(self, window: _Window, seen: dict[_Window, list[Match]]) -> list[Match]:
        if window not in seen:
            start, extents = window
            seen[window] = find_matches(self._read(extents, start, extents[-1].end), start, self._patterns.values())
        return seen[window]

    def _is_text(self, inode: Inode) -> bool:
        extents = self._tree.state.draft.content(inode.number)
        return is_text(self._read(extents, 0, min(inode.size, TEXT_SAMPLE_SIZE)))

    def scrub(self, inode: Inode, seen: dict[_Window, list[Match]] | None = None, before: float = float("inf")) -> None:
        """Replaces values, preferring the leftmost and then the longest. Safe to retry after NotCached or CacheFull."""
        seen = {} if seen is None else seen
        found = [match for window in self._windows(inode.number) for match in self._matches(window, seen)]
        found += self.lines_of(inode) if inode.number in self._tree.state.draft.changes else []
        if found and not (inode.is_regular and self._is_text(inode)):
            if not any(_SWAP_FILE.fullmatch(link.name) for link in inode.links):
                self.binary_files[inode.number] = (inode.version, found[0].pattern.sources[0].key)
                return
            found = [_padded(match) for match in found]
        elif found and _GIT_NAMES.search(path_of(self._tree.state.draft, inode.links[0])):
            return
        view, chosen = self.files.view(inode), list[Match]()
        for match in sorted(found, key=lambda match: (match.start, -match.end, -match.key_score)):
            is_free = match.covers_placeholders or not view.overlaps_stored(match.start, match.end)
            if is_free and (not chosen or chosen[-1].end <= match.start) and match.end <= before:
                chosen.append(match)
        if chosen:
            self.files.store_placeholders(inode, chosen)
            self._tree.on_stale(Stale(attributes=set(self._tree.identities.held_ids(inode.number))))

    def _partial_value_size(self, inode: Inode) -> int:
        """How many bytes at the end of a file that is being written look like the start of a value."""
        is_changed = inode.number in self._tree.state.draft.contents
        if not (self._patterns and is_changed and self.files.open_writers(inode.number)):
            return 0
        spans, longest = self.files.view(inode).spans, max(pattern.length for pattern in self._patterns.values())
        start = max(inode.size - longest, spans[-1].end if spans else 0)
        extents = self._tree.state.draft.content(inode.number)
        tail = self._read(extents, start, inode.size)
        begun = [at for pattern in self._patterns.values() if (at := pattern.partial_match_at(tail)) is not None]
        last = extent_lists.window(extents, start + min(begun), inode.size) if begun and self._is_text(inode) else []
        return max((inode.size - extent.offset for extent in last if isinstance(extent.source, Unsent)), default=0)

    def has_new_changes(self) -> bool:
        """Returns False while the only changes are partial values that the last freeze held back, and would again."""
        changes = self._tree.state.draft.changes
        return changes.keys() != self._held_back.keys() or any(
            changes[number].after != inode or not self.files.open_writers(number)
            for number, inode in self._held_back.items()
        )

    async def freeze(self, *, whole: bool) -> None:
        """Scrubs and freezes the changes. Unless `whole`, a partly written value is held back for the next batch."""
        seen: dict[_Window, list[Match]] = {}
        # Do most of the reading here, serving requests in between. `_freeze` then finds the results in `seen`.
        for number in list(self._tree.state.draft.contents):
            for window in list(self._windows(number)):
                await self._pieces.retrying(partial(self._matches, window, seen))
                await trio.lowlevel.checkpoint()
        try:
            await self._pieces.retrying(partial(self._freeze, seen, whole))
        except CacheFull:
            raise CapacityError(
                "the cache's disk is full, and secret values must be replaced before a commit"
            ) from None

    def _freeze(self, seen: dict[_Window, list[Match]], whole: bool) -> None:
        tree, files, lengths = self._tree, self.files, {}
        for number, (_, changed) in list(tree.state.draft.changes.items()):
            if changed is None or changed.is_directory:
                continue
            inode = tree.inode(number)
            if length := 0 if whole else self._partial_value_size(inode):
                lengths[number] = length
            self.scrub(inode, seen, inode.size - length)
        self._forget_deleted_files()
        originals = {number: (tree.inode(number), tree.state.draft.content(number)) for number in lengths}
        views = {number: files.view(inode) for number, (inode, _) in originals.items() if number in files.views}
        for number, (inode, extents) in originals.items():
            size = inode.size - lengths[number]
            files.set_extents(inode, extent_lists.window(extents, 0, size), size, None)

        def put_back() -> None:
            for number, (inode, extents) in originals.items():
                files.set_extents(tree.inode(number), extents, inode.size, views.get(number))
            self._held_back = {number: tree.inode(number) for number in originals}

        self._held_back = {}
        tree.state.freeze(put_back if originals else None)

    def _forget_deleted_files(self) -> None:
        for table in (self.files.views, self.binary_files):
            for number in list(table):
                with suppress(IntegrityError):
                    if self._tree.home(number).inode(number) is None:
                        del table[number]
