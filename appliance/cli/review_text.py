"""A review as lines of text. Every name and every line of a file is escaped here, before any colour is added."""

import os
import shutil
import stat
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from cbfs.text import counted, printable, printable_line, size_text

if TYPE_CHECKING:
    from cbfs.review.files import Change
    from cbfs.review.git_patch import FilePatch, LineCount
    from cbfs.review.review import Review

LETTERS = {"added": "A", "removed": "D", "modified": "M", "renamed": "R", "metadata": "P"}
_LETTER_COLOURS = {"A": "green", "D": "red", "R": "cyan"}
_LINE_COLOURS = {"+": "green", "-": "red", "@": "cyan", "#": "yellow"}
_SHOWN_DIRECTORIES = 3
_NARROWEST_BAR, _WIDEST_NAME = 10, 60


def _letter(change: "Change") -> str:
    return "T" if change.is_type_change else LETTERS[change.kind]


def _names(change: "Change") -> str:
    return " -> ".join(printable(path) + "/" * change.is_directory for path in (change.old_path, change.path) if path)


class Style:
    def __init__(self, has_colour: bool) -> None:
        self._has_colour = has_colour

    def _paint(self, text: str, colour: str | None, bold: bool | None = None) -> str:
        return click.style(text, fg=colour, bold=bold) if self._has_colour and text and (colour or bold) else text

    def _mark(self, change: "Change") -> str:
        return "  " + self._paint(f"[{change.warning}]", "yellow", bold=True) if change.warning else ""

    def listed(self, change: "Change") -> str:
        letter, was, now = _letter(change), change.old_mode, change.new_mode
        note = ""
        if was and now and was != now:
            note = (
                f"{_type(was)} -> {_type(now)}"
                if change.is_type_change
                else f"{stat.S_IMODE(was):o} -> {stat.S_IMODE(now):o}"
            )
        line = f"{self._paint(letter, _LETTER_COLOURS.get(letter, 'yellow'))}  {_names(change)}"
        return line + (f"  ({note})" if note else "") + self._mark(change)

    def name_status(self, change: "Change", is_marked: bool) -> str:
        """As `git diff --name-status`, which has no letter of its own for a change of permissions."""
        from cbfs.history.patch import quoted

        status = _letter(change).replace("P", "M") + ("" if change.similarity is None else f"{change.similarity:03}")
        paths = (os.fsencode(path) + b"/" * change.is_directory for path in (change.old_path, change.path) if path)
        return "\t".join((status, *(quoted(path).decode() for path in paths))) + self._mark(change) * is_marked

    def stat(self, counts: "Sequence[LineCount]") -> Iterator[str]:
        if not counts:
            return
        names = [_names(count.change) for count in counts]
        most = max((count.added or 0) + (count.removed or 0) for count in counts)
        name_width, digits = min(_WIDEST_NAME, max(map(len, names))), len(str(most))
        room = max(_NARROWEST_BAR, shutil.get_terminal_size().columns - name_width - digits - len("  |   "))
        for name, count in zip(names, counts, strict=True):
            if count.added is None or count.removed is None:
                sizes = (size_text(side.inode.size if side else 0) for side in (count.change.old, count.change.new))
                amount = f"Bin {' -> '.join(sizes)}"
            else:
                plus, minus = (
                    lines and max(1, lines * room // max(room, most)) for lines in (count.added, count.removed)
                )
                bar = self._paint("+" * plus, "green") + self._paint("-" * minus, "red")
                amount = f"{count.added + count.removed:>{digits}} {bar}".rstrip()
            yield f" {name:<{name_width}} | {amount}{self._mark(count.change)}"
        added, removed = sum(count.added or 0 for count in counts), sum(count.removed or 0 for count in counts)
        totals = [f"{counted(len(counts), 'file')} changed"]
        totals += [f"{counted(added, 'insertion')}(+)"] * bool(added) + [f"{counted(removed, 'deletion')}(-)"] * bool(
            removed
        )
        yield f" {', '.join(totals)}"

    def patch(self, patch: "FilePatch") -> Iterator[str]:
        is_header = False
        for line in map(printable_line, patch.text.split(b"\n")[:-1]):
            is_header = line.startswith("diff ") or (is_header and not line.startswith(("@@", "#")))
            yield self._paint(line, None, bold=True) if is_header else self._paint(line, _LINE_COLOURS.get(line[:1]))


def _type(mode: int) -> str:
    return "file" if stat.S_ISREG(mode) else "symlink" if stat.S_ISLNK(mode) else "special file"


def as_fields(change: "Change") -> dict[str, Any]:
    fields: dict[str, Any] = {"change": change.kind.value, "path": change.path, "old_path": change.old_path}
    fields |= {"is_directory": change.is_directory, "category": change.category.value, "warning": change.warning}
    modes = {"old_mode": change.old_mode, "new_mode": change.new_mode}
    return fields | {name: mode and f"{mode:06o}" for name, mode in modes.items()} | {"similarity": change.similarity}


def hidden_counts(review: "Review") -> str:
    """Such as "12 of git's own files and 340 ignored files (node_modules/)", or nothing."""
    hidden = review.hidden
    places = [printable(path) + "/" for path in hidden.ignored_directories[:_SHOWN_DIRECTORIES]]
    places += ["..."] * (len(hidden.ignored_directories) > _SHOWN_DIRECTORIES)
    ignored = counted(hidden.ignored, "ignored file") + (f" ({', '.join(places)})" if places else "")
    return " and ".join([f"{hidden.git:,} of git's own files"] * bool(hidden.git) + [ignored] * bool(hidden.ignored))


def summary(review: "Review", limit: int = 10) -> str:
    """A few plain lines: the first `limit` changes, any later one that has a warning, and the counts."""
    shown = [change for index, change in enumerate(review.changes) if index < limit or change.warning]
    lines = list(map(Style(has_colour=False).listed, shown))
    if rest := len(review.changes) - len(shown):
        lines.append(f"... and {rest:,} more")
    kinds = Counter(change.kind.value.replace("metadata", "modified") for change in review.changes)
    counts = [f"{kinds[kind]:,} {kind}" for kind in ("added", "modified", "renamed", "removed") if kinds[kind]]
    totals = filter(None, (", ".join(counts), hidden_counts(review)))
    return "\n".join([*lines, f"{'; also '.join(totals) or 'No changes'}."])
