"""Whether commits reach other commits. The walk is bounded, and "no" also stands for "could not tell"."""

import heapq
from collections.abc import Iterable

from cbfs.git.files import UnreadableError
from cbfs.git.objects import Commit, Objects

MAX_COMMITS = 50_000
"""The limit on the commits that one merge reads."""

_MAX_STEPS = 40 * MAX_COMMITS
_CLOCK_SKEW_SECONDS = 24 * 3600
"""A walk goes this far past the date of the commit that it looks for."""


class Commits:
    def __init__(self, objects: Objects) -> None:
        self.objects = objects
        self._known: dict[bytes, Commit | None] = {}
        self._steps = 0

    def get(self, object_id: bytes) -> Commit | None:
        """Returns None for anything but a readable commit, and once the limits are reached."""
        if object_id not in self._known and len(self._known) < MAX_COMMITS and self._steps < _MAX_STEPS:
            try:
                self._known[object_id] = self.objects.commit(object_id)
            except UnreadableError:
                self._known[object_id] = None
        commit = self._known.get(object_id)
        self._steps += 1 + (len(commit.parents) if commit else 0)
        return commit if self._steps < _MAX_STEPS else None

    def peeled(self, object_id: bytes) -> bytes:
        return object_id if self.get(object_id) else self.objects.peeled(object_id)

    def is_ancestor(self, older: bytes, newer: bytes) -> bool:
        return Walk(self, [newer]).reaches(older)


class Walk:
    """Goes back from some commits, newest first. Each question continues from where the last one stopped."""

    def __init__(self, commits: Commits, tips: Iterable[bytes]) -> None:
        self._commits = commits
        self._seen: set[bytes] = set()
        self._queue: list[tuple[int, tuple[bytes, ...]]] = []
        for tip in tips:
            self.add(tip)

    def add(self, object_id: bytes) -> None:
        if object_id not in self._seen:
            self._seen.add(object_id)
            if commit := self._commits.get(object_id):
                heapq.heappush(self._queue, (-commit.time, commit.parents))

    def reaches(self, object_id: bytes) -> bool:
        if wanted := self._commits.get(object_id):
            oldest = wanted.time - _CLOCK_SKEW_SECONDS
            while object_id not in self._seen and self._queue and -self._queue[0][0] >= oldest:
                for parent in heapq.heappop(self._queue)[1]:
                    self.add(parent)
        return object_id in self._seen
