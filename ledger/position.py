"""The last log entry that the state includes, and the active version of the rules."""

from cbfs.codec import U32, U64, Older
from cbfs.database import Table, Transaction
from cbfs.immutable import immutable
from ledger import rule_versions


@immutable
class Position:
    """The last entry applied. Its encoding must not change: an older release reads `rules` to know it must stop."""

    index: U64
    height: U64
    rules: U32 = rule_versions.ORIGINAL


@immutable
class _OriginalPosition:
    index: U64
    height: U64


_POSITION = Table[Position](
    "position", Position, 2, {1: Older(_OriginalPosition, lambda old: Position(old.index, old.height))}
)


def position(state: Transaction) -> Position:
    return _POSITION.get(state, b"") or Position(0, 0)


def has_position(state: Transaction) -> bool:
    return _POSITION.get(state, b"") is not None


def save_position(state: Transaction, new: Position) -> None:
    """Under the original rules it writes the original row format, so that their state hashes stay the same.

    A release that has only those rules cannot read the newer row, and so stops where it would apply the wrong ones.
    """
    if new.rules == rule_versions.ORIGINAL:
        original = Table[_OriginalPosition]("position", _OriginalPosition)
        original.put(state, b"", _OriginalPosition(new.index, new.height))
    else:
        _POSITION.put(state, b"", new)
