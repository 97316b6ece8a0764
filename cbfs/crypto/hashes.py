"""BLAKE3 for data, and Keccak-256 for what the chain signs."""

from blake3 import blake3

from cbfs.ids import Digest


def digest(data: bytes | memoryview) -> Digest:
    return Digest(blake3(data).digest())


def keccak256(data: bytes) -> Digest:
    # Loading pycryptodome is slow, and the process that answers the kernel never needs it.
    from Crypto.Hash import keccak

    return Digest(keccak.new(digest_bits=256, data=data).digest())
