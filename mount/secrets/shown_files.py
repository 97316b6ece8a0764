"""Reading, writing and truncating a file through its view."""

from collections.abc import Collection, Sequence

from cbfs.manifest import extents as extent_lists
from cbfs.manifest.extents import Extent
from cbfs.manifest.inode import Inode, new_version
from mount.cache.records import END_OF_FILE
from mount.fs import content
from mount.fs.rebasing import revive
from mount.fs.tree import Tree
from mount.secrets.patterns import Match
from mount.secrets.views import Span, View, shifted


class ShownFiles:
    """Files with views. A file that has had a view keeps one, even if empty, so that the kernel never caches it."""

    def __init__(self, tree: Tree) -> None:
        self.views: dict[int, View] = {}
        self.writers: dict[int, list[bool]] = {}
        """Whether each writable handle is append-only, by kernel id."""
        self._tree = tree
        tree.on_renumbered = self._renumber

    def _renumber(self, renumbered: dict[int, int]) -> None:
        self.views.update({new: self.views.pop(old) for old, new in renumbered.items() if old in self.views})

    def view(self, inode: Inode) -> View:
        view = self.views.get(inode.number)
        return view if view and view.version == inode.version else View(inode.version)

    def open_writers(self, number: int) -> list[bool]:
        return [each for held in self._tree.identities.held_ids(number) for each in self.writers.get(held, ())]

    def size(self, inode: Inode) -> int:
        return inode.size + self.view(inode).growth

    def read(self, number: int, offset: int, length: int) -> bytes:
        inode = self._tree.inode(number)
        parts = self.view(inode).parts(offset, min(offset + length, self.size(inode)))
        return b"".join(
            content.read(self._tree, number, part.start, len(part)) if isinstance(part, range) else part
            for part in parts
        )

    def _revived_inode(self, number: int) -> Inode:
        return self._tree.inode(revive(self._tree, number) if number in self._tree.deleted_elsewhere else number)

    def _update_view(self, number: int, view: View) -> None:
        view.version, view.resolved_as = self._tree.inode(number).version, None
        self.views[number] = view

    def write(self, number: int, offset: int, data: bytes) -> int:
        inode = self._revived_inode(number)
        view = self._store_as_shown(inode, self.view(inode).touched(offset, offset + len(data)))
        written = content.write(self._tree, inode.number, view.stored_offset(offset), data)
        self._update_view(inode.number, view)
        return written

    def truncate(self, number: int, size: int) -> Inode:
        inode = self._revived_inode(number)
        if size == 0:
            view = View(inode.version)
        else:
            view = self.view(inode)
            is_cut = view.touched(size - 1, size) == view.touched(size, size + 1)
            view = self._store_as_shown(inode, view.touched(size, size + 1) if is_cut else ())
        kept, stored_size = view.touched(0, size), view.stored_offset(size)
        truncated = content.truncate(self._tree, inode.number, stored_size)
        self._update_view(inode.number, View(inode.version, kept))
        return truncated

    def _store_as_shown(self, inode: Inode, touched: Collection[Span]) -> View:
        """Stores spans as their shown text. Resolved spans depend on each other, as quotes do, so all go together."""
        view = self.view(inode)
        if not touched:
            return view
        flattened = set(touched if all(span.was_written for span in touched) else view.spans)
        edits = [(span.start, span.end, span.shown) for span in view.spans if span in flattened]
        return self._rewrite(inode, edits, shifted([span for span in view.spans if span not in flattened], edits))

    def store_placeholders(self, inode: Inode, matches: Sequence[Match]) -> None:
        """Stores placeholders in place of values. What the file shows does not change."""
        edits, new, distance = [(match.start, match.end, match.pattern.stored) for match in matches], [], 0
        for match in matches:
            start = match.start + distance
            new.append(Span(start, start + len(match.pattern.stored), match.text, match.pattern.sources, True))
            distance += len(match.pattern.stored) - match.pattern.length
        wider = [range(match.start, match.end) for match in matches if match.covers_placeholders]
        kept = (span for span in self.view(inode).spans if not any(span.start in each for each in wider))
        spans = sorted([*shifted(kept, edits), *new], key=lambda span: (span.start, span.end))
        self._rewrite(inode, edits, spans)

    def _rewrite(self, inode: Inode, edits: Sequence[tuple[int, int, bytes]], spans: list[Span]) -> View:
        """Replaces stored ranges, and moves what follows each without copying it. No time changes."""
        old, spool = self._tree.home(inode.number).content(inode.number), self._tree.state.spool
        spooled = {text: spool.append_all(0, text, past_limit=True) for text in {edit[2] for edit in edits}}
        extents: list[Extent] = []
        position = distance = 0
        for start, end, text in [*edits, (END_OF_FILE, END_OF_FILE, b"")]:
            for extent in extent_lists.window(old, position, start):
                extent_lists.append(extents, extent._replace(offset=extent.offset + distance))
            extents += [extent._replace(offset=extent.offset + start + distance) for extent in spooled.get(text, ())]
            position, distance = end, distance + len(text) - (end - start)
        self.set_extents(inode, extents, inode.size + distance, View(inode.version, spans))
        return self.views[inode.number]

    def set_extents(self, inode: Inode, extents: Sequence[Extent], size: int, view: View | None) -> None:
        home = self._tree.home(inode.number)
        home.set_content(inode.number, extents)
        home.change(inode, inode._replace(size=size, allocated=extent_lists.allocated(extents), version=new_version()))
        if view:
            self._update_view(inode.number, view)
