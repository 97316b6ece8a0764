"""The hashes and variable-length numbers that the index and the object files share."""

import hashlib


def digest(data: bytes, id_size: int) -> bytes:
    return hashlib.new("sha1" if id_size == 20 else "sha256", data, usedforsecurity=False).digest()


def read_offset(data: bytes, at: int) -> tuple[int, int]:
    """Decodes git's variable-length offset, and returns it with the position that follows."""
    value = -1
    for place in range(at, at + 10):
        value = (value + 1) << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    raise ValueError


def encode_offset(value: int) -> bytes:
    digits = [value & 0x7F]
    while value := value >> 7:
        value -= 1
        digits.append(0x80 | value & 0x7F)
    return bytes(reversed(digits))
