"""Merging two copies of a git directory, so that the target is a whole repository with the commits of both.

Objects are a union. A ref follows the source unless that would drop the target's commits from it, and whichever value
does not stay on the ref is kept under `refs/cbfs/`. The target keeps its HEAD, and its index follows HEAD's commit.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from cbfs.errors import ConflictError
from cbfs.git import reflogs, refs, reftable
from cbfs.git.ancestry import Commits
from cbfs.git.checkouts import Checkout, checkout_paths
from cbfs.git.config import read_config
from cbfs.git.editor import Editor, ExtentWriter
from cbfs.git.files import Directory, UnreadableError
from cbfs.git.kept_refs import usable_label
from cbfs.git.layout import git_directory_of, is_ordinary
from cbfs.git.objects import Objects
from cbfs.git.ref_merge import KeptRef, Plan, RefMerge, Side
from cbfs.git.reflogs import STASH, log_of
from cbfs.git.refs import BROKEN, HEAD, Updates
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import ExtentReader
from cbfs.manifest.inode import Inode
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import path_of
from cbfs.manifest.snapshot import View
from cbfs.text import printable

__all__ = ["KeptRef", "RepositoryMerge", "git_directory_of", "is_ordinary", "merge_repository"]


@dataclass(frozen=True)
class RepositoryMerge:
    changed: bool
    """Whether the target gained objects, or any of its refs changed."""
    kept: tuple[KeptRef, ...]
    """The source's values that their refs did not take."""
    replaced: tuple[KeptRef, ...]
    """The target's values that the source deleted or rewrote."""
    _base_values: Updates = field(repr=False)
    _open: Callable[[Draft, Inode], tuple[Directory, Editor]] = field(repr=False)

    def adjust_base(self, draft: Draft, git_directory: Inode) -> None:
        """Turns a copy of the source's git directory into the base of the next merge, in either direction.

        A ref that was not followed gets its old base's value back. Otherwise a merge in the other direction would take
        the target's value for a change that only the target had made. This calls the merge's `write`.
        """
        directory, editor = self._open(draft, git_directory)
        refs.write_refs(directory, editor, {name: None for name, value in self._base_values.items() if value is None})
        for name, value in self._base_values.items():
            if value is not None and editor.can_write(refs.file_of(name)):
                refs.write_refs(directory, editor, {name: value})


def merge_repository(
    base: tuple[View, Inode | None],
    source: tuple[View, Inode],
    target: tuple[Draft, Inode],
    label: str,
    read: ExtentReader,
    write: ExtentWriter,
    numbering: Numbering,
    now_ns: int,
) -> RepositoryMerge:
    """Merges all that is not `is_ordinary` into the target's draft, which must be discarded if this raises.

    Call it after the ordinary files are merged, since a linked worktree's HEAD and index are among those.
    """

    def open_draft(draft: Draft, inode: Inode) -> tuple[Directory, Editor]:
        return Directory(draft, inode.number, read), Editor(draft, inode.number, write, numbering, now_ns)

    path = path_of(target[0], target[1].links[0]) if target[1].links else b"."
    old = Directory(base[0], base[1].number, read) if base[1] and base[1].is_directory else None
    merge = _Merge(old, Directory(source[0], source[1].number, read), *open_draft(*target), usable_label(label))
    try:
        merge.run(is_submodule=b".git/modules/" in path or b".git/worktrees/" in path)
    except (UnreadableError, ConflictError) as error:
        cure = "; check it with `git fsck` and `git gc` on both sides" if isinstance(error, UnreadableError) else ""
        raise ConflictError(f"cannot merge the git repository {printable(path)}: {error}{cure}") from None
    return RepositoryMerge(merge.changed, tuple(merge.kept), tuple(merge.replaced), merge.base_values, open_draft)


class _Merge:
    def __init__(
        self, base: Directory | None, source: Directory, target: Directory, editor: Editor, label: bytes
    ) -> None:
        self._base, self._source, self._target, self._editor, self._label = base, source, target, editor, label
        self._description = reflogs.description(b"cbfs: merge from " + label, editor.now_ns)
        self.changed = False
        self.kept: list[KeptRef] = []
        self.replaced: list[KeptRef] = []
        self.base_values: dict[bytes, bytes | None] = {}

    def run(self, is_submodule: bool) -> None:
        # The target's config is not read: the merge of ordinary files may just have written it.
        config = read_config(self._source)
        if reftable.uses_reftable(self._source) or reftable.uses_reftable(self._target):
            objects = Objects(self._source, self._target, config.id_size)
            self.changed = reftable.merge_tables(self._base, self._source, self._target, self._editor)
        else:
            base, source, target = self._read_sides()
            objects = Objects(self._source, self._target, _id_size(source, target) or config.id_size)
            self._merge_refs((base, source, target), objects, is_submodule, config.is_bare)
        for names in objects.files_to_copy():
            self._editor.copy(self._source, names)
            self.changed = True

    def _read_sides(self) -> tuple[Side, Side, Side]:
        reader = refs.RefReader()

        def side(directory: Directory) -> Side:
            found = reader.read(directory)
            return Side(found, refs.read_head(directory), reflogs.read_stash(directory, found, self._editor.now_ns))

        # Nobody can repair a base. Without one, every ref that differs counts as moved by both sides.
        base = Side({}, BROKEN, {})
        with suppress(UnreadableError):
            base = side(self._base) if self._base else base
        return base, side(self._source), side(self._target)

    def _merge_refs(self, sides: tuple[Side, Side, Side], objects: Objects, is_submodule: bool, is_bare: bool) -> None:
        base, source, target = sides
        # A submodule's detached HEAD stands for the commit that its superproject records, so it moves with that.
        if is_submodule and refs.is_id(target.head) and refs.follow(source.refs, source.head)[1]:
            base, source, target = (_with_head_as_ref(side) for side in sides)
        checkouts = [
            Checkout(path, self._base, self._source, self._target, objects, is_bare)
            for path in checkout_paths(self._target)
        ]
        plan = RefMerge((base, source, target), self._label, Commits(objects), checkouts, self._target).plan()
        self._write(plan, target)
        self.kept, self.replaced = plan.kept, plan.replaced
        self.base_values = {name: base.head if name == HEAD else base.refs.get(name) for name in plan.not_followed}
        # The source dropped these commits itself. With their refs in the base, a merge towards it does not undo that.
        self.base_values |= {name: plan.refs[name] for name in (os.fsencode(each.kept_as) for each in plan.replaced)}

    def _write(self, plan: Plan, target: Side) -> None:
        editor = self._editor
        updates = {name: plan.refs.get(name) for name, _ in sorted(plan.refs.items() ^ target.refs.items())}
        removed = [name for name, value in updates.items() if value is None]
        refs.remove_files(self._target, editor, map(log_of, removed))
        for name, value in plan.moves.items():
            if value and refs.is_id(value) and name != HEAD:
                self._log_move(name, refs.follow(target.refs, target.refs.get(name, BROKEN))[1], value)
        refs.write_refs(self._target, editor, updates)
        if plan.stash and plan.stash != target.stash:
            editor.write(log_of(STASH), reflogs.encode_stash(plan.stash))
        for checkout, move in plan.checkouts.items():
            if move.new_index is not None:
                editor.write((*checkout.path, b"index"), move.new_index)
            if self._target.find(*(log := (*checkout.path, *log_of(HEAD)))):
                editor.append(log, reflogs.log_line(move.old, move.new, self._description))
        self.changed = bool(updates) or plan.stash != target.stash

    def _log_move(self, name: bytes, old: bytes | None, new: bytes) -> None:
        log = log_of(name)
        if not self._editor.can_write(log):
            return
        if reflogs.extends_log(self._source, self._target, name):
            self._editor.copy(self._source, log)
        elif (file := self._target.find(*log)) and file.is_regular:
            self._editor.append(log, reflogs.log_line(old, new, self._description))


def _with_head_as_ref(side: Side) -> Side:
    commit = refs.follow(side.refs, side.head)[1]
    return side._replace(refs={**side.refs, HEAD: commit}) if commit else side


def _id_size(*sides: Side) -> int | None:
    sizes = {len(value) // 2 for side in sides for value in (side.head, *side.refs.values()) if refs.is_id(value)}
    if len(sizes) > 1:
        raise ConflictError("it has both SHA-1 and SHA-256 refs; make one side anew in the other's format")
    return sizes.pop() if sizes else None
