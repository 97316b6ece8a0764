"""Systematic Reed-Solomon over GF(2^8): any K of K+M shards give the data back."""

import enum
import functools
from collections.abc import Mapping
from typing import cast

import zfec

from cbfs.codec import U8
from cbfs.errors import IntegrityError, InvalidError
from cbfs.immutable import immutable

DATA_SHARDS = range(2, 17)
PARITY_SHARDS = range(1, 9)
MAX_SHARDS = DATA_SHARDS[-1] + PARITY_SHARDS[-1]


class Code(enum.IntEnum):
    """Libraries differ in their parity matrices, so every object names the one that made it."""

    ZFEC = 0


@immutable
class Erasure:
    k: U8 = 4
    m: U8 = 2

    def __post_init__(self) -> None:
        if self.k not in DATA_SHARDS or self.m not in PARITY_SHARDS:
            raise InvalidError(f"erasure {self} is out of range: K is 2 to 16 and M is 1 to 8")

    def __str__(self) -> str:
        return f"{self.k}+{self.m}"

    @classmethod
    def parse(cls, text: str) -> "Erasure":
        try:
            k, m = map(int, text.split("+"))
        except ValueError:
            raise InvalidError(f"{text!r} is not an erasure scheme; write K+M, such as 4+2") from None
        return cls(k, m)

    @property
    def total(self) -> int:
        return self.k + self.m

    def shard_size(self, size: int) -> int:
        return -(-size // self.k)

    def split(self, data: bytes) -> list[bytes]:
        """Returns the K+M shards. Data shards that need no padding are memoryviews of `data`, not copies."""
        size, view = self.shard_size(len(data)), memoryview(data)
        blocks = (view[index * size : (index + 1) * size] for index in range(self.k))
        shards = [cast(bytes, block) if len(block) == size else bytes(block).ljust(size, b"\0") for block in blocks]
        return shards + list(_encoder(self).encode(shards, tuple(range(self.k, self.total))))

    def join(self, shards: Mapping[int, bytes], size: int) -> bytes:
        """Rebuilds `size` bytes from shards, by index, whose hashes the caller has checked."""
        if len(shards) < self.k:
            raise IntegrityError(f"only {len(shards)} of the {self.k} shards needed are left")
        indices = sorted(shards)[: self.k]
        blocks = [shards[index] for index in indices]
        if indices[-1] >= self.k:
            blocks = _decoder(self).decode(blocks, indices)
        length = self.shard_size(size)
        return b"".join(memoryview(block)[: max(0, size - at * length)] for at, block in enumerate(blocks))


@functools.cache
def _encoder(erasure: Erasure) -> zfec.Encoder:
    return zfec.Encoder(erasure.k, erasure.total)


@functools.cache
def _decoder(erasure: Erasure) -> zfec.Decoder:
    return zfec.Decoder(erasure.k, erasure.total)
