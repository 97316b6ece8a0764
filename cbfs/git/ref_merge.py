"""Deciding what each ref holds after a merge. Nothing is written here."""

import os
from dataclasses import dataclass, field
from typing import NamedTuple

from cbfs.git.ancestry import Commits
from cbfs.git.checkouts import Checkout, Move, UnsafeError
from cbfs.git.files import Directory
from cbfs.git.kept_refs import BRANCHES, KEPT, REMOTES, KeptRefs
from cbfs.git.reflogs import STASH, Stash, merge_stashes
from cbfs.git.refs import BROKEN, HEAD, Refs, directories_of, file_of, follow, is_id


class KeptRef(NamedTuple):
    name: str
    kept_as: str


class Side(NamedTuple):
    refs: Refs
    head: bytes
    stash: Stash


@dataclass
class Plan:
    refs: dict[bytes, bytes]
    """All the target's refs after the merge. HEAD is among them if it is merged like one."""
    stash: Stash
    moves: dict[bytes, bytes | None] = field(default_factory=dict)
    """The refs that follow the source."""
    not_followed: set[bytes] = field(default_factory=set)
    checkouts: dict[Checkout, Move] = field(default_factory=dict)
    """The checkouts whose commit changes."""
    kept: list[KeptRef] = field(default_factory=list)
    replaced: list[KeptRef] = field(default_factory=list)


class RefMerge:
    def __init__(
        self, sides: tuple[Side, Side, Side], label: bytes, commits: Commits, checkouts: list[Checkout], git: Directory
    ) -> None:
        self._base, self._source, self._target = sides
        self._prefix, self._commits, self._checkouts, self._git = KEPT + label + b"/", commits, checkouts, git
        self._plan = Plan({}, {})

    def plan(self) -> Plan:
        base, source, target, plan = self._base.refs, self._source.refs, self._target.refs, self._plan
        changed = {name for name, _ in base.items() ^ source.items() if source.get(name) != target.get(name)}
        plan.not_followed = {name for name in changed if not self._is_usable(source.get(name))}
        changed -= plan.not_followed | {STASH}
        for name in sorted(changed):
            if not name.startswith(KEPT):
                self._decide(name)
        while refused := self._name_clashes() or self._move_checkouts():
            plan.not_followed |= refused
            plan.moves = {name: value for name, value in plan.moves.items() if name not in refused}
        plan.refs = self._after_moves()
        self._merge_stash()
        heads = [checkout.head for checkout in self._checkouts if is_id(checkout.head) and HEAD not in plan.moves]
        kept_refs = KeptRefs(plan.refs, [*plan.stash, *heads], self._commits)
        self._keep_source_values(kept_refs, changed)
        for name in sorted(name for name in changed if name.startswith(KEPT)):
            self._merge_kept_ref(kept_refs, name)
        self._keep_replaced_values(kept_refs)
        return plan

    def _is_usable(self, value: bytes | None) -> bool:
        """One ref to a missing object would stop `git gc` and `git fetch` in the target."""
        return value is None or (self._commits.objects.may_have(value) if is_id(value) else value != BROKEN)

    def _decide(self, name: bytes) -> None:
        base, theirs, ours = (side.refs.get(name) for side in (self._base, self._source, self._target))
        follows = ours == base or self._is_ancestor(ours, theirs)
        if follows and not self._is_locked(name, theirs):
            self._plan.moves[name] = theirs
        elif follows or not self._is_ancestor(theirs, ours):
            self._plan.not_followed.add(name)

    def _is_ancestor(self, older: bytes | None, newer: bytes | None) -> bool:
        return bool(older and newer and is_id(older) and is_id(newer) and self._commits.is_ancestor(older, newer))

    def _is_locked(self, name: bytes, value: bytes | None) -> bool:
        return bool(self._git.find(*file_of(name + b".lock")) or (value is None and self._git.has(b"packed-refs.lock")))

    def _after_moves(self) -> dict[bytes, bytes]:
        merged = {**self._target.refs, **self._plan.moves}
        return {name: value for name, value in merged.items() if value is not None}

    def _name_clashes(self) -> set[bytes]:
        """The new refs that git could not store, as with `feature/x` beside `feature`."""
        new = [name for name, value in self._plan.moves.items() if value is not None and name not in self._target.refs]
        refs = self._after_moves() if new else {}
        directories = {directory for name in refs for directory in directories_of(name)}
        return {name for name in new if name in directories or any(each in refs for each in directories_of(name))}

    def _move_checkouts(self) -> set[bytes]:
        """Plans each checkout's index, and returns the refs that must not move because one cannot follow."""
        plan, refs, refused = self._plan, self._after_moves(), set[bytes]()
        plan.checkouts = {}
        for checkout in self._checkouts:
            refused |= checkout.rebased_branches
            if checkout.head == BROKEN and not checkout.path:
                refused |= {name for name in plan.moves if name.startswith(BRANCHES) and name in self._target.refs}
            head = b"ref: " + HEAD if HEAD in refs and not checkout.path else checkout.head
            (old_names, old), (new_names, new) = follow(self._target.refs, head), follow(refs, head)
            if old != new:
                try:
                    plan.checkouts[checkout] = checkout.move(old, new)
                except UnsafeError:
                    refused |= {*old_names, *new_names}
        return refused & plan.moves.keys()

    def _merge_stash(self) -> None:
        plan, base, ours = self._plan, self._base.stash, self._target.stash
        theirs = {each: line for each, line in self._source.stash.items() if each in base or self._is_usable(each)}
        plan.stash = ours if STASH in plan.not_followed else merge_stashes(base, theirs, ours)
        if plan.stash:
            plan.refs[STASH] = next(reversed(plan.stash))
        elif ours:
            del plan.refs[STASH]

    def _kept_name(self, name: bytes, infix: bytes = b"") -> bytes:
        return self._prefix + infix + name.removeprefix(b"refs/")

    def _keep_source_values(self, kept_refs: KeptRefs, changed: set[bytes]) -> None:
        plan, source = self._plan, self._source
        values = {name: source.refs.get(name, BROKEN) for name in sorted(plan.not_followed & changed)}
        top = source.refs.get(STASH, BROKEN)
        if top in plan.stash and top not in self._target.stash and top != plan.refs[STASH]:
            values[STASH] = top
        is_newly_detached = is_id(source.head) and source.head != self._base.head and self._is_usable(source.head)
        if is_newly_detached and not kept_refs.is_reached(source.head, counting_remotes=True):
            values[HEAD] = source.head
        for name, value in values.items():
            if is_id(value):
                plan.kept.append(_kept_ref(name, kept_refs.keep_newest(self._kept_name(name), value)))

    def _merge_kept_ref(self, kept_refs: KeptRefs, name: bytes) -> None:
        """An earlier merge's ref is taken only if its commit needs it, so merging back and forth adds none."""
        value = self._source.refs.get(name)
        if value is None:
            kept_refs.drop_if_on_branch(name)
        elif is_id(value) and not kept_refs.is_reached(value):
            kept_refs.keep(name, value)
        if self._plan.refs.get(name) != value:
            self._plan.not_followed.add(name)

    def _keep_replaced_values(self, kept_refs: KeptRefs) -> None:
        plan, target = self._plan, self._target
        old = [(STASH, commit) for commit in target.stash if commit not in plan.stash]
        for name, value in plan.moves.items():
            kept_refs.drop_if_on_branch(self._kept_name(name))
            earlier = target.refs.get(name, BROKEN)
            if is_id(earlier) and not name.startswith(REMOTES) and not self._is_ancestor(earlier, value):
                old.append((name, earlier))
        for name, earlier in old:
            if self._is_usable(earlier) and not kept_refs.is_reached(earlier, counting_remotes=name == HEAD):
                plan.replaced.append(_kept_ref(name, kept_refs.keep(self._kept_name(name, b"replaced/"), earlier)))


def _kept_ref(name: bytes, kept_as: bytes) -> KeptRef:
    return KeptRef(os.fsdecode(name), os.fsdecode(kept_as))
