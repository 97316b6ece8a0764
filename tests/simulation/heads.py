"""The reference model of forks: what a merge, an undo and a deletion may do to a head's tree.

It never looks at the product's merge base. A head may lack one of another head's files only if it once had that content
and dropped it. Files are compared by content, as a merge compares them, and empty ones do not count.
"""

from collections import Counter
from dataclasses import dataclass, field

from tests.simulation.model import require


@dataclass(eq=False)
class Head:
    """The volume, a fork or a merge base. A tree gives the version of the file at each path."""

    id: bytes
    name: str
    parent: "Head | None" = None
    origin: int = 0
    number: int = 0
    trees: dict = field(default_factory=dict)
    catalogs: dict = field(default_factory=dict)
    counted: dict = field(default_factory=dict)
    """The sizes of the objects that its own commits brought into its catalog."""
    base: "Head | None" = None
    seen: dict = field(default_factory=dict)
    """For each content, the first commit that had it, or that turned it down in a conflict."""
    arrivals: dict = field(default_factory=dict)
    """By source, what merges have brought since the last one in the other direction: commit, path and version."""
    undone: dict = field(default_factory=dict)
    """By source, the contents that an undo took away, and that the next merge must bring again."""
    last_merge: "Merge | None" = None
    may_be_deleted: bool = False
    may_be_forced: bool = False
    is_deleted: bool = False

    @property
    def tree(self):
        return self.trees[self.number]

    def branch(self, head_id, name, origin):
        trees, catalogs = (
            {at: each for at, each in kept.items() if at <= origin} for kept in (self.trees, self.catalogs)
        )
        seen = {content: at for content, at in self.seen.items() if at <= origin}
        return Head(head_id, name, self, origin, origin, trees, catalogs, seen=seen)

    def see(self, versions):
        for version in versions:
            self.seen.setdefault(version.content, self.number)

    def lacking(self, source, versions):
        """Returns those of another head's versions that this one neither has nor has dropped."""
        undone = self.undone.get(source, ())
        return [each for each in versions if each.content and (each.content not in self.seen or each.content in undone)]


@dataclass(eq=False)
class Merge:
    """A merge or an update that was asked for. `path` is empty for a whole one."""

    source: Head
    target: Head
    path: str
    resolve: str | None
    oldest_source: int
    commit: int | None = None
    has_landed: bool = False
    was_refused: bool = False

    def __str__(self):
        return f"the merge of {self.source.name}:/{self.path} into {self.target.name} (resolve={self.resolve})"

    def selected(self, tree):
        return [version for path, version in tree.items() if is_under(path, self.path)]


@dataclass(eq=False)
class Undo:
    since: int


def is_under(path, top):
    return not top or f"{path}/".startswith(f"{top}/")


def _contents(tree):
    return {version.content for version in tree.values()}


class Heads:
    def __init__(self, model):
        self._model = model
        self._copied = set()
        """Contents that have had two names at once, so that each side may have dropped one."""

    def _advance(self, head, tree):
        head.number += 1
        head.trees[head.number] = tree
        head.see(tree.values())
        counts = Counter(version.content for version in tree.values())
        self._copied.update(content for content, count in counts.items() if count > 1)
        for contents in head.undone.values():
            contents.difference_update(counts)

    def _replace(self, head, tree):
        """What comes counts as written in this head, and what goes as removed."""
        old, new = list(head.tree.values()), list(tree.values())
        self._model.acknowledge(head.id, [version for version in new if version not in old])
        for version in old:
            if version not in new:
                version.removed_in.add(head.id)
        self._advance(head, tree)

    def fork(self, parent, head_id, base_id, name, origin):
        head = parent.branch(head_id, name, origin)
        head.base = parent.branch(base_id, f"the merge base of {name}", origin)
        self._model.acknowledge(head_id, head.tree.values())
        return head

    def commit(self, head, tree):
        for version in tree.values():
            is_own = version.written_in == head.id or version.content in head.seen or not version.content
            require(is_own, f"{version.story} shows in {head.name} with no merge")
        self._advance(head, tree)

    def undo(self, head, undo, tree):
        before = head.tree
        self._replace(head, tree)
        # An undo of one path may bring back a file that has since moved to another.
        self._copied |= {version.content for path, version in tree.items() if before.get(path) is not version}
        for source, arrivals in head.arrivals.items():
            taken = {each.content for at, path, each in arrivals if at > undo.since and before.get(path) is each}
            head.undone.setdefault(source, set()).update(taken - _contents(tree))

    def _fault_in(self, merge, source, before, after):
        """`source` is the tree that the merge may have read."""
        offered, present, known = _contents(source), _contents(after), _contents(before)
        for version in after.values():
            if version.content and version.content not in offered | known:
                return f"{version.story} came from neither side"
        if merge.resolve != "ours" and (missing := merge.target.lacking(merge.source, merge.selected(source))):
            return f"{missing[0].story} was not brought"
        for version in before.values() if merge.resolve != "theirs" else ():
            if (content := version.content) and content not in present:
                if content not in merge.source.seen:
                    return f"{version.story} is lost, though the source never had it"
                # As in git, a move over another file is a removal and a change, and a path or "ours" may take only one.
                is_taken_whole = not merge.path and merge.resolve != "ours"
                if is_taken_whole and content in offered and content not in self._copied:
                    return f"{version.story} is lost, though both sides had it"
        return None

    def merge(self, merge, tree=None):
        """`tree` is None if the target got no commit."""
        source, target, before = merge.source, merge.target, merge.target.tree
        merge.has_landed = True
        if tree is not None:
            require(not merge.was_refused, f"{merge} raised a conflict, and made a commit")
            require(merge.commit is None, f"{merge} made two commits")
            self._replace(target, tree)
            merge.commit, target.last_merge = target.number, merge
        candidates = [source.trees[number] for number in range(source.number, merge.oldest_source - 1, -1)]
        faults = [self._fault_in(merge, each, before, target.tree) for each in candidates]
        require(None in faults, f"after {merge}, {', or '.join(map(str, dict.fromkeys(faults)))}")
        source.arrivals.pop(target, None)
        known, read = _contents(before), candidates[faults.index(None)]
        target.arrivals.setdefault(source, []).extend(
            (target.number, path, version)
            for path, version in target.tree.items()
            if version.content not in known and read.get(path) is version
        )
        if merge.resolve == "ours":
            for each in candidates:
                turned_down = list(each.values())
                target.see(turned_down)
                target.undone.get(source, set()).difference_update(version.content for version in turned_down)

    def delete(self, head):
        require(head.may_be_deleted, f"{head.name} has gone, and nobody deleted it")
        head.is_deleted = True
        if not head.may_be_forced and (lost := head.parent.lacking(head, head.tree.values())):
            require(False, f"{head.name} was deleted without force, and its parent lacks {lost[0].story}")
