"""Pairing removed files with added ones: by inode, then by equal content, then by similar content."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from typing import NamedTuple

from blake3 import blake3

from cbfs.errors import IntegrityError
from cbfs.manifest.extents import ExtentReader, chunks
from cbfs.manifest.paths import Names
from cbfs.review.files import File, is_equal

MIN_SIMILARITY = 50
MAX_HASHED_SIZE = 32 * 2**20
MAX_COMPARED_SIZE = 2**20
MAX_COMPARED_PAIRS = 100_000
MAX_COMPARED_BYTES = 16 * 2**20
"""Of all the files that are compared with each other."""

_PIECE = re.compile(rb"[^\n]{1,64}\n?|\n")


class Rename(NamedTuple):
    old: File
    new: File
    similarity: int | None


class Renames:
    """`found` has each file at most once. `is_partial` says that there were too many to compare each with each."""

    def __init__(self, removed: list[File], added: list[File], read: ExtentReader) -> None:
        self.found: list[Rename] = []
        self.is_partial = False
        self._read = read
        self._removed, self._added = (
            {file.names: file for file in sorted(files, key=_names) if file.has_content} for files in (removed, added)
        )
        for old, new in self._alike(lambda file: file.inode.number):
            self._take(old, new, self._similarity(old, new))
        # All empty files are equal, which says nothing of where one came from.
        self._removed, self._added = (
            {names: file for names, file in files.items() if file.inode.size} for files in (self._removed, self._added)
        )
        self._pair_equal()
        self._pair_similar()

    def _take(self, old: File, new: File, similarity: int | None) -> None:
        del self._removed[old.names], self._added[new.names]
        self.found.append(Rename(old, new, similarity))

    def _alike(self, key: Callable[[File], Hashable]) -> Iterator[tuple[File, File]]:
        """Pairs files whose keys are equal and not None. Among several, those that kept their name go first."""
        if not (self._removed and self._added):
            return
        keys = [{names: key(file) for names, file in files.items()} for files in (self._removed, self._added)]
        for name in (slice(-1, None), slice(0)):
            sources = defaultdict[Hashable, list[File]](list)
            for old in reversed(self._removed.values()):
                sources[keys[0][old.names], old.type, old.names[name]].append(old)
            for new in list(self._added.values()):
                if keys[1][new.names] is not None and (same := sources[keys[1][new.names], new.type, new.names[name]]):
                    yield same.pop(), new

    def _pair_equal(self) -> None:
        def shared_sizes() -> set[int]:
            return {file.inode.size for file in self._removed.values()} & {
                file.inode.size for file in self._added.values()
            }

        for key in (_stored_as, self._digest):
            sizes = shared_sizes()
            for old, new in self._alike(lambda file: key(file) if file.inode.size in sizes else None):  # noqa: B023
                self._take(old, new, 100)

    def _digest(self, file: File) -> Hashable:
        if file.inode.size <= MAX_HASHED_SIZE:
            with suppress(IntegrityError):
                digest = blake3()
                for chunk in chunks(file.extents, file.inode.size, self._read):
                    digest.update(chunk)
                return digest.digest()
        return None

    def _comparable(self) -> tuple[list[File], list[File]]:
        return list(filter(_is_comparable, self._removed.values())), list(filter(_is_comparable, self._added.values()))

    def _pair_similar(self) -> None:
        if _are_too_many(*self._comparable()):
            self._pair_namesakes(*self._comparable())
        removed, added = self._comparable()
        if _are_too_many(removed, added):
            self.is_partial = True
            return
        candidates = [(old, new) for old in removed for new in added if _may_be_similar(old, new)]
        sources, targets = (
            {names: self._pieces(file) for names, file in {pair[side].names: pair[side] for pair in candidates}.items()}
            for side in (0, 1)
        )
        scored = [
            Rename(old, new, score)
            for old, new in candidates
            if (score := _score(sources[old.names], targets[new.names], old, new)) >= MIN_SIMILARITY
        ]
        scored.sort(key=lambda each: (each.similarity, each.old.names[-1] == each.new.names[-1]), reverse=True)
        for rename in scored:
            if rename.old.names in self._removed and rename.new.names in self._added:
                self._take(*rename)

    def _pair_namesakes(self, removed: list[File], added: list[File]) -> None:
        """Compares each added file with at most one other: the only removed file that had its name."""
        counts = Counter(file.names[-1] for file in removed)
        sources = {file.names[-1]: file for file in removed if counts[file.names[-1]] == 1}
        for new in added:
            old = sources.get(new.names[-1])
            if old and _may_be_similar(old, new) and (score := self._similarity(old, new) or 0) >= MIN_SIMILARITY:
                self._take(sources.pop(new.names[-1]), new, score)

    def _similarity(self, old: File, new: File) -> int | None:
        if is_equal(old, new, self._read):
            return 100
        if not (_is_comparable(old) and _is_comparable(new)):
            return None
        return _score(self._pieces(old), self._pieces(new), old, new)

    def _pieces(self, file: File) -> Counter[int]:
        """The bytes in each distinct line, by its hash. Long lines are cut up, so that a small edit changes little."""
        sizes = Counter[int]()
        with suppress(IntegrityError):
            for piece in _PIECE.findall(file.read(self._read)):
                sizes[hash(piece)] += len(piece)
        return sizes


def _names(file: File) -> Names:
    return file.names


def _stored_as(file: File) -> Hashable:
    return file.inode.size, tuple(file.extents)


def _is_comparable(file: File) -> bool:
    return file.inode.is_regular and file.inode.size <= MAX_COMPARED_SIZE


def _are_too_many(removed: list[File], added: list[File]) -> bool:
    pairs, size = len(removed) * len(added), sum(file.inode.size for file in (*removed, *added))
    return pairs > MAX_COMPARED_PAIRS or (pairs > 0 and size > MAX_COMPARED_BYTES)


def _may_be_similar(old: File, new: File) -> bool:
    smaller, larger = sorted((old.inode.size, new.inode.size))
    return 100 * smaller >= MIN_SIMILARITY * larger


def _score(before: Counter[int], after: Counter[int], old: File, new: File) -> int:
    """At most 99, since the same lines in another order are not the same file."""
    shared = sum(min(before[piece], after[piece]) for piece in before.keys() & after.keys())
    return min(99, 100 * shared // max(old.inode.size, new.inode.size, 1))
