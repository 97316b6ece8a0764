"""The last step of a merge, which makes a valid tree: no missing parent, no cycle and no duplicate name."""

import random
import stat
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence

from cbfs.manifest.conflicts import conflict_name
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent
from cbfs.manifest.inode import ROOT, SELF, Inode, Link
from cbfs.manifest.links import required
from cbfs.manifest.numbers import NUMBER_GAP
from cbfs.manifest.snapshot import View

LOST_AND_FOUND = b"lost+found"

SameContent = Callable[[Inode, Sequence[Extent], Inode], bool]


class MergedTree:
    """The individually merged inodes, as changes to `theirs`. None in `inodes` is a deletion."""

    def __init__(self, ours: Draft, theirs: View, rng: random.Random, same_content: SameContent) -> None:
        self.inodes: dict[int, Inode | None] = {}
        self.contents: dict[int, Sequence[Extent]] = {}
        self.renumbered: dict[int, int] = {}
        self._old_numbers: dict[int, list[int]] = {}
        self._ours = ours
        self._theirs = theirs
        self._rng = rng
        self._same_content = same_content
        self._conflict_id = rng.getrandbits(32)
        self._lost_and_found: int | None = None
        # Skip a whole gap, to stay clear of the numbers that our writer is allocating during the merge.
        highest = max(ours.base.last_number, theirs.last_number, *ours.changes)
        self._spare_number = highest + NUMBER_GAP + rng.randrange(NUMBER_GAP)

    def new_number(self) -> int:
        self._spare_number += 1
        return self._spare_number

    def finish(self) -> Draft:
        for was, now in self.renumbered.items():
            self._old_numbers.setdefault(now, []).append(was)
        self._keep_nonempty_directories()
        self._connect_to_root()
        self._resolve_name_conflicts()
        self._count_subdirectories()
        draft = Draft(self._theirs)
        for number, inode in self.inodes.items():
            if (old := self._theirs.inode(number)) != inode:
                draft.change(old, inode)
                if inode and number in self.contents:
                    draft.set_content(number, self.contents[number])
        return draft

    def _get(self, number: int) -> Inode | None:
        return self.inodes[number] if number in self.inodes else self._theirs.inode(number)

    def _holder(self, link: Link) -> Inode | None:
        """The inode that has this name in their tree, if it still has it."""
        number = self._theirs.lookup(*link)
        inode = None if number is None else self._get(number)
        return inode if inode and link in inode.links else None

    def _keep_nonempty_directories(self) -> None:
        for number in [number for number, inode in self.inodes.items() if inode is None]:
            directory = required(self._theirs, number)
            names = self._theirs.children(number) if directory.is_directory else ()
            if any(self._holder(Link(number, name)) for name, _ in names):
                self.inodes[number] = directory

    def _connect_to_root(self) -> None:
        connected = {ROOT}
        starts = deque(link.parent for inode in self.inodes.values() if inode for link in inode.links)
        while starts:
            number = starts.popleft()
            trail: dict[int, None] = {}
            while number not in connected and number not in trail:
                trail[number] = None
                number = self._directory(number).links[0].parent
            if number in connected:
                connected.update(trail)
            else:
                walked = list(trail)
                self._break_cycle(walked[walked.index(number) :])
                starts.extend(walked)

    def _directory(self, number: int) -> Inode:
        """Brings back a directory that one side deleted while the other put something in it."""
        inode = self._get(number)
        if inode is None:
            inode = self._theirs.inode(number) or self._ours.inode(number) or self._ours.base.inode(number)
            self.inodes[number] = inode = inode or self._placeholder_directory(number)
        return inode

    def _placeholder_directory(self, number: int) -> Inode:
        """Makes a placeholder in `lost+found`, named by number as fsck does, for a garbage-collected directory."""
        root = required(self._theirs, ROOT)
        blank = Inode(number, stat.S_IFDIR | 0o755, SELF, SELF, root.mtime_ns, root.mtime_ns, root.mtime_ns)
        if self._lost_and_found is None:
            found = self._holder(Link(ROOT, LOST_AND_FOUND))
            if found is None or not found.is_directory:
                found = blank._replace(number=self.new_number(), links=(Link(ROOT, LOST_AND_FOUND),))
                self.inodes[found.number] = found
            self._lost_and_found = found.number
        return blank._replace(links=(Link(self._lost_and_found, b"#%d" % number),))

    def _break_cycle(self, cycle: list[int]) -> None:
        """Undoes our move, where each side moved a directory into the one that the other moved."""
        for number in cycle:
            inode, theirs = self._directory(number), self._theirs.inode(number)
            if theirs and theirs.links != inode.links:
                self.inodes[number] = inode._replace(links=theirs.links)
                return
        inode = self._directory(next(number for number in cycle if not self._theirs.inode(number)))
        self.inodes[inode.number] = inode._replace(links=(Link(ROOT, inode.links[0].name),))

    def _resolve_name_conflicts(self) -> None:
        claims: dict[int, list[tuple[int, bytes]]] = defaultdict(list)
        for number, inode in self.inodes.items():
            theirs = self._theirs.inode(number) if inode else None
            for link in inode.links if inode else ():
                if not theirs or link not in theirs.links:
                    claims[link.parent].append((number, link.name))
        granted: dict[Link, int] = {}
        queue = deque((number, Link(parent, name)) for parent, names in claims.items() for number, name in names)
        while queue:
            number, link = queue.popleft()
            inode = self.inodes[number]
            if inode is None or link not in inode.links:
                continue
            holder = self._get(granted[link]) if link in granted else self._holder(link)
            if holder is None or holder.number == number:
                granted[link] = number
            elif self._can_join(inode, holder):
                self._join(inode, holder)
                for child, name in claims.pop(number, []):
                    moved = self._relink(child, Link(number, name), Link(holder.number, name))
                    claims[holder.number].append((child, name))
                    queue.append((child, moved))
            else:
                name = self._free_conflict_name(link, granted)
                claims[link.parent].append((number, name))
                queue.append((number, self._relink(number, link, Link(link.parent, name))))

    def _can_join(self, inode: Inode, holder: Inode) -> bool:
        """Whether both sides created the same directory, or the same file with the same bytes."""
        if self._theirs.inode(inode.number) or len(inode.links) > 1 or not self._theirs.inode(holder.number):
            return False
        # If this side already knows the other inode, joining them would leave its kernel with two inodes for one file.
        is_ours = holder.number not in self.renumbered and self._ours.base.inode(holder.number)
        if is_ours or holder.number in self._old_numbers:
            return False
        if inode.is_directory or holder.is_directory:
            return inode.is_directory and holder.is_directory
        return inode.mode == holder.mode and self._same_content(inode, self.contents[inode.number], holder)

    def _join(self, inode: Inode, holder: Inode) -> None:
        self.inodes[inode.number] = None
        for was in self._old_numbers.pop(inode.number, [inode.number]):
            self.renumbered[was] = holder.number

    def _relink(self, number: int, old: Link, new: Link) -> Link:
        if (inode := self.inodes[number]) and old in inode.links:
            self.inodes[number] = inode._replace(links=tuple(sorted({*inode.links, new} - {old})))
        return new

    def _free_conflict_name(self, link: Link, granted: dict[Link, int]) -> bytes:
        name = conflict_name(link.name, self._conflict_id)
        while Link(link.parent, name) in granted or self._theirs.lookup(link.parent, name):
            name = conflict_name(link.name, self._rng.getrandbits(32))
        return name

    def _count_subdirectories(self) -> None:
        gained = Counter[int]()
        for number, inode in self.inodes.items():
            for version, step in ((self._theirs.inode(number), -1), (inode, 1)):
                if version and version.is_directory and version.links:
                    gained[version.links[0].parent] += step
        for number in {*gained, *self.inodes}:
            if (inode := self._get(number)) and inode.is_directory:
                theirs = self._theirs.inode(number)
                count = (theirs.subdirectories if theirs else 0) + gained[number]
                self.inodes[number] = inode._replace(subdirectories=count)
