"""Points as they are stored and sent. The curve library is loaded only by those who compute with them."""

from cbfs.codec import FixedBytes


class G1Bytes(FixedBytes):
    SIZE = 48


class G2Bytes(FixedBytes):
    SIZE = 96


class ScalarBytes(FixedBytes):
    """A little-endian scalar. It may be a secret share, so it is never printed."""

    SIZE = 32

    def __repr__(self) -> str:
        return "<scalar>"

    __str__ = __repr__


class HpkeKey(FixedBytes):
    """An X25519 public key."""

    SIZE = 32
