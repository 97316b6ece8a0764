"""Bringing a file's view up to date with its content, its name and the values."""

import os
from collections.abc import Iterator
from dataclasses import replace

from cbfs.errors import CbfsError, IntegrityError, InvalidError
from cbfs.manifest.inode import ROOT, Inode, Link
from cbfs.manifest.links import required
from cbfs.text import TEXT_SAMPLE_SIZE, is_text
from mount.fs import content
from mount.fs.tree import Tree
from mount.secrets.globs import Globs
from mount.secrets.grants import Grants, Withheld
from mount.secrets.patterns import KeyVersion, Match, Pattern, find_matches
from mount.secrets.scrubbing import Scrubber
from mount.secrets.views import Span, View

MAX_RESOLVED_SIZE = 8 * 2**20
_MAX_LINES = 2048


class Resolver:
    def __init__(self, tree: Tree, scrubber: Scrubber, grants: Grants, globs: Globs) -> None:
        self.tree = tree
        self.scrubber = scrubber
        self.files = scrubber.files
        self.grants = grants
        self.globs = globs
        self._lines: dict[tuple[bytes, bytes], Pattern] = {}
        """Patterns for resolved lines, by file path and the line as it was shown."""
        scrubber.lines_of = self._lines_written_back

    def path_in_mount(self, link: Link) -> bytes | None:
        root, names = self.tree.identities.number(ROOT), [link.name]
        while link.parent != root:
            if link.parent == ROOT:
                return None
            link = required(self.tree.state.draft, link.parent).links[0]
            names.append(link.name)
        return b"/".join(reversed(names))

    def may_need_view(self, inode: Inode) -> bool:
        """A quick check of whether the file may need a view. It has false positives, but no false negatives."""
        return inode.is_regular and (
            inode.number in self.files.views or any(self.globs.could_match(link.name) for link in inode.links)
        )

    def matching_path(self, inode: Inode) -> bytes | None:
        paths = (self.path_in_mount(link) for link in inode.links if self.globs.could_match(link.name))
        return next((path for path in paths if path and self.globs.matches(path)), None)

    def update(self, number: int) -> None:
        """Brings the file's view up to date. Raises Withheld if the file needs a value that it may not show."""
        inode, files = self.tree.inode(number), self.files
        view, path = files.view(inode), self.matching_path(inode)
        if not inode.links or not all(files.open_writers(number)):
            # Offsets must not shift under a writer that is not appending, nor in an open, unlinked file.
            self.grants.values({source.key for span in view.spans for source in span.sources} if path else ())
            files.views[number] = view
        elif path is None:
            written = (span for span in view.spans if span.was_written)
            kept = (span for span in written if not any(self.grants.is_revoked(key) for key, _ in span.sources))
            files.views[number] = View(inode.version, kept)
        elif not (view.resolved_as and self._is_current(path, view.resolved_as)):
            self.scrubber.scrub(inode)
            self._resolve(self.tree.inode(number), path)

    def _is_current(self, path: bytes, resolved_as: tuple[bytes, frozenset[KeyVersion]]) -> bool:
        """Whether a past resolution is current. Not if a key is withheld: a new one may find it only in a comment."""
        keys = {source.key for source in resolved_as[1]}
        return not any(map(self.grants.problem, keys)) and resolved_as == (path, frozenset(self.grants.values(keys)))

    def _text(self, inode: Inode) -> bytes:
        """Returns the file's content, or nothing if it is not text."""
        if not is_text(content.read(self.tree, inode.number, 0, TEXT_SAMPLE_SIZE)):
            return b""
        if inode.size > MAX_RESOLVED_SIZE:
            raise Withheld(CbfsError("a file to be resolved is larger than 8 MiB; leave it out with --resolve '!NAME'"))
        return content.read(self.tree, inode.number, 0, inode.size)

    def _resolve(self, inode: Inode, path: bytes) -> None:
        text, source, view = self._text(inode), self.grants.source, self.files.view(inode)
        found, name = source.find(text), os.path.basename(path)
        if any(self.grants.problem(key) for _, _, key in found):
            # A placeholder in a comment is never filled in, so it needs no value.
            filled = {edit[:2] for edit in source.resolve(name, text, {key: b"a b\n" for _, _, key in found})}
            found = [each for each in found if each[:2] in filled]
        values = self.grants.values({key for _, _, key in found})
        is_current = all(span.was_written and values.keys() >= set(span.sources) for span in view.spans)
        is_as_written = is_current and all(view.overlaps_stored(start, end) for start, end, _ in found)
        if text and not is_as_written:
            try:
                edits = source.resolve(name, text, {key: value for (key, _), value in values.items()})
            except InvalidError as error:
                raise Withheld(error) from None
            view = View(inode.version, (Span(*edit, tuple(values), False) for edit in edits))
            self._remember_lines(path, text, view)
        view.resolved_as = (path, frozenset(values))
        self.files.views[inode.number] = view

    def _remember_lines(self, path: bytes, text: bytes, view: View) -> None:
        """Remembers resolved lines. One written back unchanged regains its placeholders, even for a short value."""
        for start, end, spans in _lines(text, view.spans) if b"\0" not in text else ():
            shown = View(0, (span.moved(-start) for span in spans)).show(text[start:end])
            # A line that is only a value is left to the value patterns, which have a minimum length.
            if sum(span.end - span.start for span in spans) < len(text[start:end].strip()):
                keys = {key for _, _, key in self.grants.source.find(text[start:end])}
                sources = tuple(source for source in spans[0].sources if source.key in keys)
                self._lines.pop((path, shown), None)
                self._lines[path, shown] = Pattern.of(shown, text[start:end], sources, is_whole_line=True)
        for oldest in list(self._lines)[:-_MAX_LINES]:
            del self._lines[oldest]

    def _lines_written_back(self, inode: Inode) -> list[Match]:
        may_have_lines = self._lines and inode.is_regular and inode.size <= MAX_RESOLVED_SIZE
        path = self.matching_path(inode) if may_have_lines else None
        lines = [pattern for (shown_at, _), pattern in self._lines.items() if shown_at == path] if path else []
        try:
            stored = self._text(inode) if lines else b""
        except IntegrityError:
            return []
        return list(_lines_as_written(stored, self.files.view(inode), lines)) if stored else []


def _lines_as_written(stored: bytes, view: View, lines: list[Pattern]) -> Iterator[Match]:
    """Matches lines as written. A sync may have scrubbed a line before it was complete, or its file had this name."""
    written = View(view.version, (span for span in view.spans if span.was_written))
    resolved = View(view.version, (span for span in view.spans if not span.was_written))
    for match in find_matches(written.show(stored), 0, lines):
        if written.splits(match.start) or written.splits(match.end):
            continue
        start, end = written.stored_offset(match.start), written.stored_offset(match.end)
        if stored[start:end] != match.pattern.stored and not resolved.overlaps_stored(start, end):
            pattern = replace(match.pattern, length=end - start)
            yield replace(match, start=start, pattern=pattern, covers_placeholders=written.overlaps_stored(start, end))


def _lines(text: bytes, spans: list[Span]) -> Iterator[tuple[int, int, list[Span]]]:
    """Yields the range of each stored line that has spans, without its line ending, and those spans."""
    index = 0
    while index < len(spans):
        first, start, end = index, text.rfind(b"\n", 0, spans[index].start) + 1, -1
        while index < len(spans) and (index == first or spans[index].start <= end):
            if spans[index].end > end:
                newline = text.find(b"\n", spans[index].end)
                end = len(text) if newline < 0 else newline
            index += 1
        yield start, max(spans[index - 1].end, end - (text[end - 1 : end] == b"\r")), spans[first:index]
