"""Printable-text checks fixed to one Unicode version. Python's own vary by release, so replicas would diverge."""

from bisect import bisect_right

from ledger import rule_versions
from ledger.context import Context
from ledger.unicode_14 import PRINTABLE_BOUNDARIES


def _is_printable(character: str) -> bool:
    return bisect_right(PRINTABLE_BOUNDARIES, ord(character)) % 2 == 1


def is_acceptable(context: Context, text: str) -> bool:
    """Whether the text is printable. Entries logged under the original rules passed then, and are not checked again."""
    return not context.refuses_from(rule_versions.BOUNDED) or all(map(_is_printable, text))


def _as_hex(character: str) -> str:
    return "".join(f"\\x{byte:02x}" for byte in character.encode(errors="surrogateescape"))


def escaped(data: bytes) -> str:
    """Returns one line with no terminal escapes. A byte that cannot be shown appears as `\\xNN`."""
    return "".join(each if _is_printable(each) else _as_hex(each) for each in data.decode(errors="surrogateescape"))
