"""Files of 16 KiB blocks, each sealed alone, so that any range can be read and checked cheaply."""

import os

from blake3 import blake3

from cbfs.crypto.keys import SEAL_OVERHEAD, Sealer, SecretKey
from cbfs.errors import IntegrityError

BLOCK_SIZE = 16 * 1024
SLOT_SIZE = BLOCK_SIZE + SEAL_OVERHEAD


def file_sealer(cache_key: SecretKey, name: bytes) -> Sealer:
    """Derives a key for one file, so that its blocks cannot be swapped with another file's."""
    return Sealer(SecretKey(blake3(name, key=cache_key).digest()))


def seal_blocks(sealer: Sealer, data: bytes | bytearray | memoryview, first_block: int) -> bytes:
    view = memoryview(data)
    starts = enumerate(range(0, len(view), BLOCK_SIZE), first_block)
    return b"".join([sealer.seal(view[start : start + BLOCK_SIZE], block.to_bytes(8)) for block, start in starts])


def read_blocks(sealer: Sealer, path: str, position: int, length: int) -> bytes:
    first, skip = divmod(position, BLOCK_SIZE)
    count = -(-(skip + length) // BLOCK_SIZE)
    descriptor = os.open(path, os.O_RDONLY)
    try:
        view = memoryview(os.pread(descriptor, count * SLOT_SIZE, first * SLOT_SIZE))
    finally:
        os.close(descriptor)
    slots = enumerate(range(0, len(view), SLOT_SIZE), first)
    data = b"".join([sealer.open(view[start : start + SLOT_SIZE], block.to_bytes(8)) for block, start in slots])
    if len(data) < skip + length:
        raise IntegrityError("the file is truncated")
    return data[skip : skip + length]
