"""Identifiers and hashes, one type each."""

from cbfs.codec import FixedBytes


class Address(FixedBytes):
    """An account: the last 20 bytes of the Keccak-256 of its wallet's public key."""

    SIZE = 20

    def __str__(self) -> str:
        return "0x" + self.hex()


class Digest(FixedBytes):
    SIZE = 32


class VolumeId(FixedBytes):
    SIZE = 32


class ObjectId(FixedBytes):
    """Identifies all shards of one object, and reveals nothing to a relay. The specification calls it `shard_id`."""

    SIZE = 32


class NodeId(FixedBytes):
    """A relay: the BLAKE3 of its identity key."""

    SIZE = 32


class PublicKey(FixedBytes):
    """An Ed25519 public key."""

    SIZE = 32


class Nonce(FixedBytes):
    """A random value that names one request, challenge or write."""

    SIZE = 16


class CommitId(FixedBytes):
    """Chosen before a commit is sent, so that sending it again cannot apply it twice."""

    SIZE = 16


class JobId(FixedBytes):
    SIZE = 32


class TokenId(FixedBytes):
    """Names a runner's token on the ledger."""

    SIZE = 16


EMPTY_ROOT = Digest(bytes(32))
