"""What git knows about each directory of one view: its repository, and the ignore rules in force there."""

from bisect import bisect_left
from contextlib import suppress
from functools import cached_property

from cbfs.git.config import Config, read_config
from cbfs.git.files import MAX_LINE_SIZE, Budget, Directory, UnreadableError
from cbfs.git.ignore import IgnoreRules
from cbfs.git.index import read_index
from cbfs.manifest.paths import Names

MAX_IGNORE_FILE_SIZE = 2**17
MAX_IGNORE_BYTES = 2**20
"""The limit on all the different ignore files of one comparison."""
MAX_MATCHING_WORK = 2**36
"""The limit on an ignore file's size times a path's, summed over all the matches of one comparison."""

_MAX_MOUNT_DEPTH = 32


def locate(root: Directory, start: Names, path: bytes) -> Names | None:
    """Finds where a path in one of git's files leads in the volume.

    The volume may have been mounted anywhere, so an absolute path means its longest tail that is a directory here.
    """
    if len(path) > MAX_LINE_SIZE:
        return None
    is_absolute = path.startswith((b"/", b"~"))
    names = [] if is_absolute else list(start)
    for name in path.split(b"/"):
        if name == b"..":
            if not names:
                return None
            names.pop()
        elif name not in (b"", b"."):
            names.append(name)
    if not is_absolute:
        return tuple(names)
    tails = (tuple(names[cut:]) for cut in range(len(names))[:_MAX_MOUNT_DEPTH])
    return next((tail for tail in tails if root.subdirectory(*tail)), None)


class Worktree:
    """A directory that has a `.git`."""

    def __init__(self, root: Directory, names: Names) -> None:
        self._root = root
        self.names = names
        own: Names | None = (*names, b".git")
        if pointer := root.read_line(*names, b".git"):
            own = locate(root, names, pointer.removeprefix(b"gitdir: "))
        common = own
        if own is not None and (pointer := root.read_line(*own, b"commondir")):
            common = locate(root, own, pointer)
        self._own = None if own is None else root.subdirectory(*own)
        self.common = None if common is None else root.subdirectory(*common)

    @cached_property
    def _config(self) -> Config:
        return read_config(self.common) if self.common else Config()

    @cached_property
    def hooks(self) -> Names | None:
        """The directory that `core.hooksPath` names."""
        path = self._own and self._own.has(b"config.worktree") and read_config(self._own, b"config.worktree").hooks_path
        path = path or self._config.hooks_path
        return locate(self._root, self.names, path) if path else None

    @cached_property
    def _tracked(self) -> list[bytes]:
        entries, id_size = [], self._config.id_size
        if self._own:
            with suppress(UnreadableError):
                index = read_index(self._own, id_size)
                entries += index.entries
                if shared := index.extensions.get(b"link"):
                    entries += read_index(self._own, id_size, b"sharedindex." + shared[:id_size].hex().encode()).entries
        return sorted(entry.path + b"/" for entry in entries)

    def tracks(self, names: Names) -> bool:
        """Whether the index has this path, or one below it."""
        prefix = b"/".join(names[len(self.names) :]) + b"/"
        at = bisect_left(self._tracked, prefix)
        return at < len(self._tracked) and self._tracked[at].startswith(prefix)


class RuleCache:
    """Compiles each distinct ignore file once. A file beyond the limits un-ignores everything, so it hides nothing."""

    def __init__(self) -> None:
        self._compiled: dict[bytes, IgnoreRules] = {}
        self._room = MAX_IGNORE_BYTES
        self.matching = Budget(MAX_MATCHING_WORK)

    def load(self, directory: Directory, *names: bytes) -> IgnoreRules | None:
        try:
            text = directory.read(names, MAX_IGNORE_FILE_SIZE)
        except UnreadableError:
            text = b"!*"
        if not text:
            return None
        if text not in self._compiled and len(text) > self._room:
            text = b"!*"
        if text not in self._compiled:
            self._compiled[text] = IgnoreRules(text)
            self._room -= len(text)
        return self._compiled[text]


class Scope:
    """One directory of one view. `directory` is None if the view lacks it."""

    def __init__(self, root: Directory, cache: RuleCache, names: Names = (), parent: "Scope | None" = None) -> None:
        self.directory: Directory | None = root
        self.worktree: Worktree | None = None
        self.is_ignored = False
        self._path: bytes = parent._path + names[-1] + b"/" if parent else b""
        self._rules: tuple[tuple[IgnoreRules, int], ...] = ()
        """The ignore files in order of precedence, each with the length of its directory's path."""
        self._root, self._cache = root, cache
        if parent:
            self.directory = parent.directory and parent.directory.subdirectory(names[-1])
            self.worktree = parent.worktree
            self.is_ignored = parent.ignores(names[-1], True)
            self._rules = () if self.is_ignored else parent._rules
        self._names = names

    @property
    def has_repository(self) -> bool:
        return self.directory is not None and self.directory.has(b".git")

    def start_repository(self) -> None:
        """The rules of the directories above do not reach into a repository."""
        self.worktree, self.is_ignored, self._rules = Worktree(self._root, self._names), False, ()
        if self.worktree.common:
            self._add_rules(self.worktree.common, b"info", b"exclude")

    def load_rules(self) -> None:
        if self.directory and not self.is_ignored:
            self._add_rules(self.directory, b".gitignore")

    def _add_rules(self, directory: Directory, *names: bytes) -> None:
        if rules := self._cache.load(directory, *names):
            self._rules = ((rules, len(self._path)), *self._rules)

    def ignores(self, name: bytes, is_directory: bool) -> bool:
        for rules, start in self._rules:
            try:
                self._cache.matching.spend(rules.size * (len(self._path) - start + len(name)))
            except UnreadableError:
                return False
            if (verdict := rules.ignores(self._path[start:], name, is_directory)) is not None:
                return verdict
        return self.is_ignored
