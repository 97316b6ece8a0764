"""A stored file as the format modules see it: text, with a slot wherever a value is to go."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cbfs.errors import InvalidError
from cbfs.immutable import immutable
from cbfs.secrets.placeholders import PLACEHOLDER, Edit, decode_losslessly, encode_losslessly, encoding_of
from cbss_agent.placeholders.escaping import double_quoted

# Private-use characters, which every format reads as part of a word. They cover the placeholders, whose braces
# would otherwise be taken for syntax.
_SLOT_START, _SLOT_REST = "\U0010fffd", "\U0010fffc"
_COVERED_SLOT = re.compile(f"{_SLOT_START}{_SLOT_REST}*")


class Change(NamedTuple):
    """An edit counted in characters."""

    start: int
    end: int
    text: str

    def __repr__(self) -> str:
        return f"Change({self.start}, {self.end}, <hidden>)"


@immutable
class Slot:
    start: int
    end: int
    key: str
    value: bytes = field(repr=False)

    @property
    def text(self) -> str:
        try:
            return self.value.decode()
        except UnicodeDecodeError:
            pass
        # Raised out here so that it does not carry the decoding error, which holds the value.
        raise self.refusal("its value is not UTF-8 text")

    def refusal(self, cause: str) -> InvalidError:
        return InvalidError(f"{self.key} cannot be written into this file: {cause}")

    def filled(self, text: str) -> Change:
        return Change(self.start, self.end, text)


@dataclass(frozen=True, repr=False)
class Template:
    encoding: str
    text: str
    covered: str
    """A copy of `text`, of the same length, with each slot replaced by private-use characters."""
    slots: list[Slot]

    @classmethod
    def read(cls, data: bytes, values: Mapping[str, bytes]) -> "Template":
        encoding = encoding_of(data)
        text = decode_losslessly(data, encoding)
        slots = []

        def cover(match: re.Match[str]) -> str:
            if (key := match[1] or match[2]) not in values:
                return match[0]
            slots.append(Slot(*match.span(), key, values[key]))
            return _SLOT_START.ljust(len(match[0]), _SLOT_REST)

        return cls(encoding, text, PLACEHOLDER.sub(cover, text), slots)

    @property
    def start(self) -> int:
        """Where the text begins, after any byte-order mark."""
        return int(self.text.startswith("\ufeff"))

    def slots_in(self, start: int, end: int) -> list[Slot]:
        first, last = (bisect_left(self.slots, edge, key=lambda slot: slot.start) for edge in (start, end))
        return self.slots[first:last]

    def literals(self, start: int, end: int, slots: Sequence[Slot]) -> list[str]:
        """The text before, between and after the slots, as it is written."""
        return [self.text[left:right] for left, right in _gaps(start, end, slots)]

    def rewrite(
        self, start: int, end: int, slots: Sequence[Slot], literals: Sequence[str], spell: Callable[[str], str]
    ) -> Iterator[Change]:
        """Fills the slots, and puts `literals` in the place of the text round them."""
        for index, ((left, right), literal) in enumerate(zip(_gaps(start, end, slots), literals, strict=True)):
            if literal != self.text[left:right]:
                yield Change(left, right, literal)
            if index < len(slots):
                yield slots[index].filled(spell(slots[index].text))

    def requote(self, start: int, end: int, slots: Sequence[Slot], meaning: str, after: str = "") -> Iterator[Change]:
        """Turns a scalar into a double-quoted one. `meaning` is what a parser makes of it with its slots covered."""
        literals = [double_quoted(literal) for literal in _COVERED_SLOT.split(meaning)]
        if len(literals) != len(slots) + 1:
            raise slots[0].refusal("the text round it holds the reserved character U+10FFFD")
        literals[0] = f'"{literals[0]}'
        literals[-1] += f'"{after}'
        return self.rewrite(start, end, slots, literals, double_quoted)

    def escape(
        self, start: int, end: int, slots: Sequence[Slot], spell: Callable[[str], str] = double_quoted
    ) -> Iterator[Change]:
        """Fills the slots of a string that has backslash escapes."""
        for literal, slot in zip(self.literals(start, end, slots), slots, strict=False):
            if ends_in_escape(literal):
                yield Change(slot.start, slot.start, "\\")
            yield slot.filled(spell(slot.text))

    def edits(self, changes: Iterable[Change]) -> list[Edit]:
        edits = []
        position = offset = 0
        for change in changes:
            start = offset + len(encode_losslessly(self.text[position : change.start], self.encoding))
            offset = start + len(encode_losslessly(self.text[change.start : change.end], self.encoding))
            position = change.end
            edits.append(Edit(start, offset, encode_losslessly(change.text, self.encoding)))
        return edits


def ends_in_escape(literal: str) -> bool:
    """Whether its last backslash would take the first character of a value with it."""
    return (len(literal) - len(literal.rstrip("\\"))) % 2 == 1


def interleaved(literals: Sequence[str], values: Sequence[str]) -> str:
    return "".join(literal + value for literal, value in zip(literals, [*values, ""], strict=True))


def _gaps(start: int, end: int, slots: Sequence[Slot]) -> Iterator[tuple[int, int]]:
    return zip([start, *(slot.end for slot in slots)], [*(slot.start for slot in slots), end], strict=True)
