"""How far the state has followed the log."""

from cbfs.codec import U64
from cbfs.database import Table, Transaction
from cbfs.immutable import immutable


@immutable
class Position:
    """The last entry applied."""

    index: U64
    height: U64


POSITION = Table[Position]("position", Position)


def position(state: Transaction) -> Position:
    return POSITION.get(state, b"") or Position(0, 0)
