"""Masks secrets in a stream of output, even where a value is split across chunks."""

from collections.abc import Callable, Iterator, Mapping

from cbfs.secrets.placeholders import MIN_RECOGNISED, placeholder
from cbss_agent.placeholders.escaping import spellings

_HARMLESS_SIZE = 3


class Masker:
    """Every byte of every occurrence is replaced, also where two values overlap."""

    def __init__(self, values: Mapping[str, bytes], forms: Callable[[bytes], set[bytes]] | None = None) -> None:
        """`forms` gives the spellings of a value to look for, in place of `printed_forms`."""
        forms = forms or printed_forms
        recognised = {key: value for key, value in values.items() if len(value) >= MIN_RECOGNISED}
        labels = {key: placeholder(key).encode() for key in recognised}
        self._labels = {form: labels[key] for key, value in recognised.items() for form in forms(value)}
        # A spelling of one value may be another value itself, and then it goes by that one's name.
        self._labels |= {value: labels[key] for key, value in recognised.items()}
        # The longest end of the stream that could be the start of a value.
        self._tail = b""
        # How much of the tail is already shown, or hidden behind a label.
        self._settled = 0
        # The last label shown, and where in the tail its occurrence ends.
        self._last_label = (b"", 0)

    @property
    def holding(self) -> int:
        return len(self._tail) - self._settled

    def feed(self, data: bytes) -> bytes:
        """Takes the next chunk, and returns the output that is safe to show now."""
        text = self._tail + data
        return self._advance(text, min((_unfinished(text, form) for form in self._labels), default=len(text)))

    def release_harmless(self) -> bytes:
        """Releases a very short tail, such as a prompt's end. Released bytes count, so a value cannot drip out."""
        if len(self._tail) > _HARMLESS_SIZE:
            return b""
        released, self._settled = self._tail[self._settled :], len(self._tail)
        return released

    def finish(self) -> bytes:
        return self._advance(self._tail, len(self._tail))

    def _advance(self, text: bytes, tail_start: int) -> bytes:
        shown: list[bytes] = []
        position = self._settled
        last_label, last_end = self._last_label
        for start, end, label in sorted(self._occurrences(text, tail_start), key=lambda found: (found[0], -found[1])):
            if end <= position:
                continue
            # A value that overlaps itself, as in a long run of one character, does not get a label at every step.
            if label != last_label or start >= last_end:
                shown += text[position:start], label
                last_label, last_end = label, end
            position = end
        shown.append(text[position:tail_start])
        self._tail, self._settled = text[tail_start:], max(position - tail_start, 0)
        self._last_label = last_label, last_end - tail_start
        return b"".join(shown)

    def _occurrences(self, text: bytes, before: int) -> Iterator[tuple[int, int, bytes]]:
        for form, label in self._labels.items():
            start = -1
            while 0 <= (start := text.find(form, start + 1)) < before:
                yield start, start + len(form), label


def _unfinished(text: bytes, form: bytes) -> int:
    """Returns the start of the longest suffix of `text` that is a proper prefix of `form`."""
    view = memoryview(text)
    start = max(len(text) - len(form), -1)
    while (start := text.find(form[0], start + 1)) >= 0:
        if form.startswith(view[start:]):
            return start
    return len(text)


def printed_forms(value: bytes) -> set[bytes]:
    # A shell's `$(...)` and most loggers drop a final newline.
    wholes = {whole for whole in (value, value.strip()) if len(whole) >= MIN_RECOGNISED}
    forms = {form for whole in wholes for form in (*spellings(whole), *_percent_encoded(whole))}
    return forms | {form.replace(b"\n", b"\r\n") for form in forms}


def _percent_encoded(value: bytes) -> list[bytes]:
    if value.translate(None, b"-_.").isalnum():
        return []
    from urllib.parse import quote, quote_plus

    # As Python writes a path, a query and a form, and as JavaScript's `encodeURIComponent` does.
    return [form.encode() for form in (quote(value), quote(value, ""), quote_plus(value), quote(value, "!*'()"))]
