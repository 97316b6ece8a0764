"""Making, moving, copying and removing paths in a draft, with the errors that POSIX gives. No file data is moved."""

import errno
import os
from itertools import chain

from cbfs.builtin_errors import conflict_means
from cbfs.errors import ConflictError, InvalidError
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.inode import Inode, new_version
from cbfs.manifest.links import add_link, child_of, move_link, remove_link, required
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import Names, PathLike, show, split_path


def exists_error(names: Names) -> ConflictError:
    return ConflictError(f"{show(names)} is in the volume already").with_errno(errno.EEXIST)


def check_regular(inode: Inode, names: Names) -> None:
    if not inode.is_regular:
        number = errno.EISDIR if inode.is_directory else errno.EINVAL
        raise InvalidError(f"{show(names)} is not a regular file").with_errno(number)


def is_directory_error(names: Names) -> ConflictError:
    message = f"{show(names)} is a directory in the volume; remove it or choose another path"
    return ConflictError(message).with_errno(errno.EISDIR)


def not_directory_error(names: Names) -> ConflictError:
    return ConflictError(f"{show(names)} is in the volume and is not a directory").with_errno(errno.ENOTDIR)


def _check_same_kind(inode: Inode, there: Inode, target: Names) -> None:
    if there.is_directory != inode.is_directory:
        raise is_directory_error(target) if there.is_directory else not_directory_error(target)


class PathEditor:
    def __init__(self, draft: Draft, numbering: Numbering, now_ns: int) -> None:
        self._draft = draft
        self._numbering = numbering
        self._now_ns = now_ns

    def make_directories(self, names: Names) -> Inode:
        with conflict_means(errno.ENOTDIR):
            return paths.make_directories(self._draft, names, self._numbering, self._now_ns)

    def mkdir(self, names: Names, parents: bool, exist_ok: bool) -> None:
        if (there := paths.find(self._draft, names)) and not (exist_ok and there.is_directory):
            raise exists_error(names)
        if not parents:
            paths.resolve(self._draft, names[:-1])
        self.make_directories(names)

    def remove(self, names: Names, recursive: bool) -> None:
        if not names:
            raise InvalidError("the volume's root cannot be removed; name something in it")
        inode = paths.resolve(self._draft, names)
        if not recursive:
            self._check_empty(inode, names, "remove it recursively (-r)")
        paths.remove_tree(self._draft, paths.resolve(self._draft, names[:-1]), names[-1], self._now_ns)

    def _check_empty(self, inode: Inode, names: Names, hint: str) -> None:
        if inode.is_directory and any(self._draft.children(inode.number)):
            raise ConflictError(f"{show(names)} is a directory that is not empty; {hint}").with_errno(errno.ENOTEMPTY)

    def target(self, source: PathLike, target: PathLike) -> Names:
        """One who writes `backup/` does not mean a file named `backup`, which the next such call would replace."""
        names = split_path(target)
        if os.fsencode(target).endswith(b"/") and not paths.resolve(self._draft, split_path(source)).is_directory:
            message = f"{show(names)}: a file's path cannot end in '/'; add the file's name"
            raise ConflictError(message).with_errno(errno.ENOTDIR)
        return names

    def _source(self, source: Names, target: Names, verb: str) -> Inode:
        inode = paths.resolve(self._draft, source)
        if source == target or (inode.is_directory and target[: len(source)] == source):
            raise InvalidError(f"{show(source)} cannot be {verb} onto or into itself")
        return inode

    def rename(self, source: Names, target: Names) -> None:
        if source == target and paths.resolve(self._draft, source):
            return
        draft, inode = self._draft, self._source(source, target, "moved")
        if there := paths.find(draft, target):
            _check_same_kind(inode, there, target)
            self._check_empty(there, target, "remove it first")
            self.remove(target, False)
        origin = paths.resolve(draft, source[:-1]), source[-1]
        destination = self.make_directories(target[:-1]), target[-1]
        move_link(draft, required(draft, inode.number), origin, destination, self._now_ns)

    def copy(self, source: Names, target: Names) -> None:
        """The source is read from the draft's base, which this leaves alone."""
        draft, view, top = self._draft, self._draft.base, self._source(source, target, "copied")
        if not target:
            _check_same_kind(top, paths.resolve(draft, target), target)
        below = paths.walk(view, top, target) if top.is_directory else ()
        directories, made = {target[:-1]: self.make_directories(target[:-1]).number}, []
        for names, inode in chain([(target, top)] if target else [], below):
            parent = required(draft, directories[names[:-1]])
            if there := child_of(draft, parent.number, names[-1]):
                _check_same_kind(inode, there, names)
                if there.is_directory:
                    directories[names] = there.number
                    continue
                remove_link(draft, there, parent, names[-1], self._now_ns)
            new = inode._replace(number=self._numbering.next(draft), links=(), subdirectories=0, version=new_version())
            add_link(draft, new, parent, names[-1], self._now_ns)
            if inode.is_directory:
                directories[names] = new.number
                made.append(new)
            else:
                draft.set_content(new.number, view.content(inode.number))
        # Filling a directory has changed its time.
        for new in made:
            filled = required(draft, new.number)
            draft.change(filled, filled._replace(mtime_ns=new.mtime_ns))
