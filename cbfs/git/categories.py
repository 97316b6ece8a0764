"""Sorts changed paths into work, ignored files, git's own files, and files that a tool runs without being asked."""

import enum
import stat
from dataclasses import dataclass, field

from cbfs.git.files import Directory
from cbfs.git.worktree import RuleCache, Scope
from cbfs.manifest.extents import ExtentReader
from cbfs.manifest.inode import ROOT
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import View

MAX_DEPTH = 256
"""A path with more components than this counts as work, so it is always listed."""

_TOOL_FILES = (
    (b".envrc",),
    (b".mcp.json",),
    (b".vscode", b"tasks.json"),
    (b".vscode", b"settings.json"),
    (b".claude", b"settings.json"),
    (b".claude", b"settings.local.json"),
)
_TOOL_DIRECTORIES = ((b".claude", b"hooks"), (b".husky",), (b".githooks",))
_TOOL_NAMES = {names[0] for names in (*_TOOL_FILES, *_TOOL_DIRECTORIES)}

_GIT_FILES = {(b"config",), (b"config.worktree",), (b"info", b"attributes"), (b"objects", b"info", b"alternates")}
_GIT_DIRECTORIES = {(b"hooks",), (b"info",), (b"objects",), (b"objects", b"info"), (b"modules",), (b"worktrees",)}
_DATA_DIRECTORIES = {b"refs", b"logs", b"objects"}
"""A file in these may have any name: a branch can be called `config`."""


class Category(enum.StrEnum):
    WORK = "work"
    IGNORED = "ignored"
    GIT = "git"
    RUNS_UNASKED = "runs-unasked"


@dataclass
class _Place:
    """What is known about a directory, in both views."""

    names: Names
    old: Scope
    new: Scope
    in_git: bool = False
    git_depths: tuple[int, ...] = ()
    """The depths of the git directories that may hold it: several, as a submodule's name can have slashes."""
    holds_git_directories: bool = False
    tool_depths: tuple[int, ...] = ()
    """The depths at which its path has the name of a tool's directory, outside ignored directories."""
    hooks: tuple[Names, ...] = ()
    children: dict[bytes, "_Place"] = field(default_factory=dict)

    @property
    def directories(self) -> list[Directory]:
        return [scope.directory for scope in (self.old, self.new) if scope.directory]

    @property
    def is_ignored(self) -> bool:
        return (self.new if self.new.directory else self.old).is_ignored

    def tracks(self, names: Names) -> bool:
        return any(scope.worktree and scope.worktree.tracks(names) for scope in (self.old, self.new))

    def is_symlink(self, name: bytes) -> bool:
        return any((inode := each.find(name)) and stat.S_ISLNK(inode.mode) for each in self.directories)

    def lines(self, name: bytes) -> list[bytes]:
        """The content of a one-line file in each view that has something other than a directory by that name."""
        holders = (each for each in self.directories if (inode := each.find(name)) and not inode.is_directory)
        return [each.read_line(name) or b"" for each in holders]


class Classifier:
    """Classifies paths that differ between two views. It reads each directory's rules once."""

    def __init__(self, old: View, new: View, read: ExtentReader) -> None:
        self._old, self._new = Directory(old, ROOT, read), Directory(new, ROOT, read)
        self._cache = RuleCache()
        self._root: _Place | None = None

    def category(self, names: Names, is_directory: bool) -> Category:
        if not 0 < len(names) <= MAX_DEPTH:
            return Category.WORK
        place, name = self._place(names[:-1]), names[-1]
        if _is_configured_hook(place, names):
            return Category.RUNS_UNASKED
        # It can hide other files, as a .gitignore can.
        if names[-3:] == (b".git", b"info", b"exclude") and len(self._place(names[:-2]).directories) == 2:
            return Category.WORK
        if place.in_git or name == b".git":
            return Category.RUNS_UNASKED if _git_runs(place, names, is_directory) else Category.GIT
        if _tool_runs(place, names, is_directory):
            return Category.RUNS_UNASKED
        is_gone = not (place.new.directory and place.new.directory.has(name))
        scope = place.old if is_gone else place.new
        if name == b".gitignore" and not scope.is_ignored and len(place.directories) == 2:
            return Category.WORK
        # A new rule does not hide a change to a file that was there before it.
        was_work = place.old.directory and place.old.directory.has(name) and not place.old.ignores(name, is_directory)
        is_ignored = scope.ignores(name, is_directory) and not was_work
        return Category.IGNORED if is_ignored and not place.tracks(names) else Category.WORK

    def may_hold_hooks(self, names: Names) -> bool:
        """Whether files can come to run unasked, or cease to, just because a directory takes or loses this path."""
        configured = self._place(names[:-1]).hooks
        return bool(self._place(names).tool_depths) or any(hooks[: len(names)] == names for hooks in configured)

    def _place(self, names: Names) -> _Place:
        if self._root is None:
            self._root = _with_rules(_Place((), Scope(self._old, self._cache), Scope(self._new, self._cache)))
        place = self._root
        for name in names:
            if name not in place.children:
                place.children[name] = self._enter(place, name)
            place = place.children[name]
        return place

    def _enter(self, parent: _Place, name: bytes) -> _Place:
        names = (*parent.names, name)
        old, new = Scope(self._old, self._cache, names, parent.old), Scope(self._new, self._cache, names, parent.new)
        place = _Place(names, old, new, parent.in_git or name == b".git", hooks=parent.hooks)
        if not place.in_git:
            starts_tool = name in _TOOL_NAMES and (not parent.is_ignored or parent.tracks(names))
            place.tool_depths = parent.tool_depths + ((len(parent.names),) if starts_tool else ())
            return _with_rules(place)
        place.git_depths = tuple(depth for depth in parent.git_depths if _may_run(names[depth:]))
        is_data = name in _DATA_DIRECTORIES and _is_git_directory(parent)
        if name == b".git" or (parent.holds_git_directories and not is_data):
            place.git_depths += (len(names),)
            place.holds_git_directories = name != b".git"
        if name in (b"modules", b"worktrees") and len(parent.names) in parent.git_depths:
            place.holds_git_directories = True
        return place


def _with_rules(place: _Place) -> _Place:
    for scope in (place.old, place.new):
        # A repository that appears in an ignored directory is a dependency. One that was there already is worked in.
        if scope.has_repository and (not scope.is_ignored or (place.old.has_repository and place.new.has_repository)):
            scope.start_repository()
            if scope.worktree and scope.worktree.hooks is not None:
                place.hooks += (scope.worktree.hooks,)
        scope.load_rules()
    return place


def _is_git_directory(place: _Place) -> bool:
    return all(each.has(b"HEAD") for each in place.directories)


def _may_run(inside: Names) -> bool:
    return inside[0] == b"hooks" or inside in _GIT_DIRECTORIES


def _is_configured_hook(place: _Place, names: Names) -> bool:
    for hooks in place.hooks:
        if hooks[: len(names)] == names:
            if place.is_symlink(names[-1]):
                return True
        elif names[: len(hooks)] == hooks and not (place.in_git and names[-1].endswith(b".sample")):
            return True
    return False


def _git_runs(place: _Place, names: Names, is_directory: bool) -> bool:
    name = names[-1]
    if name == b".git":
        return not all(_is_ordinary_pointer(line) for line in place.lines(name))
    for depth in place.git_depths:
        inside = names[depth:]
        if inside in _GIT_FILES and not is_directory:
            return True
        if inside[0] == b"hooks" and len(inside) > 1 and (is_directory or not name.endswith(b".sample")):
            return True
        if inside in _GIT_DIRECTORIES and place.is_symlink(name):
            return True
        if inside == (b"commondir",):
            # Anywhere but in a linked worktree's directory, `../..` leads out of `.git`.
            is_linked = names[-3:-2] == (b"worktrees",) and place.holds_git_directories
            return not is_linked or any(line != b"../.." for line in place.lines(name))
    return place.holds_git_directories and place.is_symlink(name)


def _is_ordinary_pointer(line: bytes) -> bool:
    """Whether a `.git` file leads to a submodule's or a linked worktree's directory, where hooks would be noticed."""
    _, found, tail = (b"/" + line.removeprefix(b"gitdir: ")).rpartition(b"/.git/")
    kind, *rest = tail.split(b"/")
    is_plain = not {b"", b".", b".."} & set(rest) and not _DATA_DIRECTORIES & set(rest[1:]) and b"\0" not in line
    return line.startswith(b"gitdir: ") and bool(found and rest) and kind in (b"modules", b"worktrees") and is_plain


def _tool_runs(place: _Place, names: Names, is_directory: bool) -> bool:
    depths = place.tool_depths
    if names[-1] in _TOOL_NAMES and (not place.is_ignored or place.tracks(names)):
        depths += (len(place.names),)
    for depth in depths:
        inside = names[depth:]
        if inside in _TOOL_FILES and not is_directory:
            return True
        if any(inside[: len(each)] == each and inside != each for each in _TOOL_DIRECTORIES):
            return True
        if any(each[: len(inside)] == inside for each in (*_TOOL_FILES, *_TOOL_DIRECTORIES)):
            return place.is_symlink(names[-1])
    return False
