"""Text as the rules judge it. Python's own answers change with its version of Unicode, and replicas would part."""

from bisect import bisect_right

from ledger import rule_versions
from ledger.context import Context
from ledger.unicode_14 import PRINTABLE_BOUNDARIES


def _is_printable(character: str) -> bool:
    return bisect_right(PRINTABLE_BOUNDARIES, ord(character)) % 2 == 1


def is_acceptable(context: Context, text: str) -> bool:
    """Whether it is printable. An entry under the original rules was, to the Python that logged it, so it stands."""
    return not context.refuses_from(rule_versions.BOUNDED) or all(map(_is_printable, text))


def escaped(data: bytes) -> str:
    """One line with no terminal escapes. A byte that cannot be shown appears as `\\xNN`."""
    return "".join(
        character
        if _is_printable(character)
        else "".join(f"\\x{byte:02x}" for byte in character.encode(errors="surrogateescape"))
        for character in data.decode(errors="surrogateescape")
    )
