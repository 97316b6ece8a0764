"""Changing a draft to match an old snapshot. No data is copied: the draft references the old extents again."""

import stat
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import ExtentReader
from cbfs.manifest.inode import MAX_LINKS, ROOT, Inode
from cbfs.manifest.links import add_link, child_of, required
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import Snapshot

_TIME_STEP_NS = 1000
"""Between the times of touched files. A smaller step would vanish in a time that is read as a float."""


def restore_tree(draft: Draft, current: Snapshot, old: Snapshot) -> None:
    """Makes `draft`, which must be equal to `current`, equal to `old`."""
    for now, previous in current.changed_inodes(old):
        draft.change(now, previous)
        if previous and not previous.is_directory and (now is None or now.version != previous.version):
            draft.set_content(previous.number, old.content(previous.number))


def names_to_compare(current: Snapshot, old: Snapshot) -> dict[int, set[bytes]]:
    """By directory, the names that lead to an inode that differs. Everything else in it is the same in both."""
    found, changed = defaultdict[int, set[bytes]](set), list(current.changed_inodes(old))
    for side, snapshot in enumerate((current, old)):
        links, visited = [link for pair in changed if (inode := pair[side]) for link in inode.links], set[int]()
        for parent, name in links:
            found[parent].add(name)
            if parent not in visited:
                visited.add(parent)
                links += required(snapshot, parent).links
    return found


def what_to_touch(current: Snapshot, old: Snapshot, read: ExtentReader) -> Callable[[Names, bool], bool]:
    """All but git's files and ignored ones, so that a build's outputs come back older than its sources."""
    # Imported here because it loads libraries that most commands never need.
    from cbfs.git.categories import Category, Classifier

    category = Classifier(current, old, read).category
    return lambda names, is_directory: category(names, is_directory) not in (Category.IGNORED, Category.GIT)


class _Difference(NamedTuple):
    """What is at a path now, and what was. `parent` is the directory that holds it now."""

    parent: int
    path: Names
    now: Inode | None
    was: Inode | None


@dataclass(slots=True)
class PathRestorer:
    """Makes one path of a draft as it is in `old`, and changes nothing outside it.

    A directory that both have keeps its present inode, since programs may be working in it. An inode that has since
    moved elsewhere stays there, and is copied.
    """

    draft: Draft
    old: Snapshot
    now_ns: int
    is_touched: Callable[[Names, bool], bool] | None = None
    """Given a path that comes back and whether it is a directory: whether it gets the present time, not its old one.

    If this is None, everything gets its old times, even what is otherwise unchanged.
    """
    to_compare: Mapping[int, Set[bytes]] | None = None
    """From `names_to_compare`. With it the cost follows the changes, and without it the size of the path's tree."""
    _numbering: Numbering = field(default_factory=Numbering)
    _placed: dict[int, tuple[int, Names, Inode]] = field(default_factory=dict)
    """By old number: the number in the draft, the path and the old inode."""

    def restore(self, names: Names, *, keep_directory: bool = False) -> None:
        """A path that `old` lacks is removed, or with `keep_directory`, emptied."""
        draft, now, was = self.draft, paths.find(self.draft, names), paths.find(self.old, names)
        if was is None and now and now.is_directory and keep_directory:
            for name, _ in list(draft.children(now.number)):
                paths.remove_tree(draft, now, name, self.now_ns)
        elif now or was:
            staying, replaced = self._compare(_Difference(self._restore_parents(names[:-1]).number, names, now, was))
            # Removals come first, so that what has moved within the path gets its own inode back.
            for parent, path, now, _ in replaced:
                if now:
                    paths.remove_tree(draft, required(draft, parent), path[-1], self.now_ns)
            for parent, path, _, was in replaced:
                if was:
                    self._add_tree(parent, path, was)
            for number, was in staying:
                self._restore_attributes(number, was)
            self._set_times({path: now for _, path, now, was in replaced if now and was and _is_same_file(now, was)})

    def _restore_parents(self, names: Names) -> Inode:
        """Recreates the missing directories of a path with their old attributes, and returns the innermost one."""
        draft = self.draft
        directory, previous = required(draft, ROOT), required(self.old, ROOT)
        for name in names:
            previous = child_of(self.old, previous.number, name) or previous
            if (existing := child_of(draft, directory.number, name)) is None:
                existing = paths.new_directory(draft, directory, name, self._numbering, self.now_ns)
                draft.change(existing, _with_attributes(existing, previous))
            elif not existing.is_directory:
                break
            directory = existing
        return paths.make_directories(draft, names, self._numbering, self.now_ns)

    def _compare(self, top: _Difference) -> tuple[list[tuple[int, Inode]], list[_Difference]]:
        """Returns the inodes that stay, each with its old self, and the paths where something else must go."""
        pending, staying, replaced, visited = [top], [], [], set[int]()
        while pending:
            _, path, now, was = difference = pending.pop()
            if not (now and was and _can_stay(now, was)):
                replaced.append(difference)
                continue
            staying.append((now.number, was))
            if now.is_directory:
                paths.enter(visited, now.number)
                for name in sorted(self._names_in(now, was)):
                    children = child_of(self.draft, now.number, name), child_of(self.old, was.number, name)
                    pending.append(_Difference(now.number, (*path, name), *children))
        return staying, replaced

    def _names_in(self, now: Inode, was: Inode) -> Iterable[bytes]:
        if self.to_compare is not None and now.number == was.number:
            return self.to_compare.get(now.number, ())
        return {name for name, _ in chain(self.draft.children(now.number), self.old.children(was.number))}

    def _add_tree(self, parent: int, names: Names, top: Inode) -> None:
        draft, placed, ancestors = self.draft, self._placed, [parent]
        for path, inode in chain([(names, top)], paths.walk(self.old, top, names) if top.is_directory else ()):
            del ancestors[len(path) - len(names) + 1 :]
            existing = draft.inode(placed[inode.number][0] if inode.number in placed else inode.number)
            is_another_name = existing and (inode.number in placed or _is_still_linked(existing, inode))
            if existing is None or not is_another_name:
                number = self._numbering.next(draft) if existing else inode.number
                existing = inode._replace(number=number, links=(), subdirectories=0)
                placed[inode.number] = (number, path, inode)
            add_link(draft, existing, required(draft, ancestors[-1]), path[-1], self.now_ns)
            if inode.is_directory:
                ancestors.append(existing.number)
            elif not is_another_name:
                draft.set_content(existing.number, self.old.content(inode.number))

    def _restore_attributes(self, number: int, was: Inode) -> None:
        now = required(self.draft, number)
        restored = _with_attributes(now, was)
        if self.is_touched is None:
            restored = restored._replace(atime_ns=was.atime_ns, mtime_ns=was.mtime_ns, ctime_ns=was.ctime_ns)
        elif restored != now:
            restored = restored._replace(ctime_ns=self.now_ns)
        if restored != now:
            self.draft.change(now, restored)

    def _set_times(self, same_content: Mapping[Names, Inode]) -> None:
        """Touched files keep their order, so that an output which was newer than its source still is."""
        old_times = sorted({was.mtime_ns for _, _, was in self._placed.values()})
        present = {old: self.now_ns + rank * _TIME_STEP_NS for rank, old in enumerate(old_times)}
        for number, path, was in self._placed.values():
            if self.is_touched is None:
                mtime_ns, ctime_ns = was.mtime_ns, was.ctime_ns
            elif path in same_content:
                mtime_ns, ctime_ns = same_content[path].mtime_ns, self.now_ns
            elif self.is_touched(path, was.is_directory):
                mtime_ns = ctime_ns = present[was.mtime_ns]
            else:
                mtime_ns, ctime_ns = was.mtime_ns, self.now_ns
            linked = required(self.draft, number)
            self.draft.change(linked, linked._replace(mtime_ns=mtime_ns, ctime_ns=ctime_ns))


def _with_attributes(inode: Inode, source: Inode) -> Inode:
    return inode._replace(mode=source.mode, uid=source.uid, gid=source.gid, xattrs=source.xattrs)


def _is_same_file(now: Inode, was: Inode) -> bool:
    """Whether both are files of one type, with the same content."""
    is_same_type = not now.is_directory and stat.S_IFMT(now.mode) == stat.S_IFMT(was.mode)
    return is_same_type and (now.version, now.size, now.device) == (was.version, was.size, was.device)


def _can_stay(now: Inode, was: Inode) -> bool:
    """A file with several names is not changed in place, because another of them may be outside the path."""
    if now.is_directory and was.is_directory:
        return True
    return _is_same_file(now, was) and (len(now.links) == 1 or _with_attributes(now, was) == now)


def _is_still_linked(existing: Inode, inode: Inode) -> bool:
    """Whether the file is unchanged, and still has another of the hard links that it had in the old snapshot."""
    is_same = _is_same_file(existing, inode) and _with_attributes(existing, inode) == existing
    return is_same and len(existing.links) < MAX_LINKS and not set(existing.links).isdisjoint(inode.links)
