"""The refs under `refs/cbfs/`, which keep reachable the commits that a merge could not leave on their own refs."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property

from cbfs.errors import ConflictError
from cbfs.git.ancestry import Commits, Walk
from cbfs.git.refs import directories_of, is_id, is_valid_name
from cbfs.text import printable

KEPT, BRANCHES, REMOTES = b"refs/cbfs/", b"refs/heads/", b"refs/remotes/"

MAX_KEPT_VALUES = 1000
"""The limit on the values that are kept for one ref and one label."""


def usable_label(label: str) -> bytes:
    plain = re.sub(r"[^\w.-]", "-", label[:100], flags=re.ASCII).encode()
    return plain if is_valid_name(KEPT + plain + b"/x") else plain.replace(b".", b"-") or b"-"


class KeptRefs:
    """Adds refs to `refs`, which must already hold the rest of the merge's result."""

    def __init__(self, refs: dict[bytes, bytes], other_tips: Iterable[bytes], commits: Commits) -> None:
        self._refs, self._other_tips, self._commits = refs, list(other_tips), commits
        self._directories = Counter(directory for name in refs for directory in directories_of(name))
        self._added = Walk(commits, ())

    def _walk(self, names: Iterable[bytes]) -> Walk:
        values = {self._refs[name] for name in names}
        return Walk(self._commits, (self._commits.peeled(value) for value in values if is_id(value)))

    @cached_property
    def _branches(self) -> Walk:
        return self._walk(name for name in self._refs if name.startswith(BRANCHES))

    @cached_property
    def _remotes(self) -> Walk:
        return self._walk(name for name in self._refs if name.startswith(REMOTES))

    @cached_property
    def _others(self) -> Walk:
        walk = self._walk(name for name in self._refs if not name.startswith((BRANCHES, REMOTES)))
        for tip in self._other_tips:
            walk.add(tip)
        return walk

    def is_on_branch(self, value: bytes) -> bool:
        return self._branches.reaches(self._commits.peeled(value))

    def is_reached(self, value: bytes, *, counting_remotes: bool = False) -> bool:
        commit = self._commits.peeled(value)
        is_reached = self.is_on_branch(value) or self._added.reaches(commit) or self._others.reaches(commit)
        return is_reached or (counting_remotes and self._remotes.reaches(commit))

    def keep_newest(self, name: bytes, value: bytes) -> bytes:
        """Like `keep`, but an earlier value makes way, so that the plain name is the one to merge."""
        earlier = self._refs.get(name, b"")
        if is_id(earlier) and not self._can_replace(name, value):
            self._keep_in(list(_numbered(name))[1:], earlier)
            self._set(name, value)
        return self.keep(name, value)

    def keep(self, name: bytes, value: bytes) -> bytes:
        """Keeps a value at `refs/cbfs/LABEL/REST`, or else at `refs/cbfs/LABEL/2/REST` and so on. Returns the name."""
        return self._keep_in(_numbered(name), value)

    def _keep_in(self, names: Iterable[bytes], value: bytes) -> bytes:
        name = b""
        for name in names:
            if self._can_replace(name, value):
                self._set(name, value)
                return name
        raise ConflictError(f"there is no room for a ref such as {printable(name)}; delete some under refs/cbfs")

    def _can_replace(self, name: bytes, value: bytes) -> bool:
        if (earlier := self._refs.get(name)) is None:
            is_blocked = self._directories[name] or any(each in self._refs for each in directories_of(name))
            return not is_blocked and is_valid_name(name)
        return is_id(earlier) and (self._commits.is_ancestor(earlier, value) or self.is_on_branch(earlier))

    def _set(self, name: bytes, value: bytes) -> None:
        if name not in self._refs:
            self._directories.update(directories_of(name))
        self._refs[name] = value
        self._added.add(self._commits.peeled(value))

    def drop_if_on_branch(self, name: bytes) -> None:
        if is_id(value := self._refs.get(name, b"")) and self.is_on_branch(value):
            del self._refs[name]
            self._directories.subtract(directories_of(name))


def _numbered(name: bytes) -> Iterator[bytes]:
    yield name
    label, _, rest = name.removeprefix(KEPT).partition(b"/")
    for number in range(2, MAX_KEPT_VALUES + 1):
        yield b"%s%s/%d/%s" % (KEPT, label, number, rest or b"ref")
