"""The ledger's randomness: a BLS signature of each entry's index.

A key has one valid signature for a round, so whoever orders the log cannot try for a better one, and a sender cannot
know it before its entry is in place. The first key to be used is the only one that is ever accepted.
"""

from pathlib import Path

from py_arkworks_bls12381 import G1Point

from cbfs import tags
from cbfs.codec import Format
from cbfs.database import Table, Transaction, ordinal
from cbfs.durable import replace_file
from cbfs.errors import IntegrityError
from cbfs.immutable import immutable
from cbss_agent.threshold import curve
from cbss_agent.threshold.points import G1Bytes, G2Bytes, ScalarBytes

KEY_FILE = "beacon.key"
PINNED_KEY = Table[G2Bytes]("beacon-key", G2Bytes)
_STORED = Format[ScalarBytes](ScalarBytes)


@immutable
class Beacon:
    public_key: G2Bytes
    signature: G1Bytes


def _message(chain_id: int, index: int) -> G1Point:
    return curve.hash_to_g1(ordinal(chain_id) + ordinal(index), tags.LEDGER_BEACON)


class BeaconKey:
    def __init__(self, secret: ScalarBytes) -> None:
        self._secret = curve.scalar_of(secret)
        self._public_key = curve.g2_bytes(curve.G2_GENERATOR * self._secret)

    @classmethod
    def load_or_create(cls, directory: Path) -> "BeaconKey":
        path = directory / KEY_FILE
        if not path.exists():
            replace_file(path, _STORED.dump(curve.scalar_bytes(curve.random_scalar())))
        return cls(_STORED.load(path.read_bytes()))

    def sign(self, chain_id: int, index: int) -> Beacon:
        return Beacon(self._public_key, curve.sign(self._secret, _message(chain_id, index)))


def is_signed(chain_id: int, index: int, beacon: Beacon) -> bool:
    return curve.is_signature(beacon.signature, _message(chain_id, index), curve.g2_point(beacon.public_key))


def checked_round(state: Transaction, chain_id: int, index: int, beacon: Beacon | None) -> tuple[int, G1Bytes]:
    pinned = PINNED_KEY.get(state, b"")
    if beacon is None or pinned not in (None, beacon.public_key) or not is_signed(chain_id, index, beacon):
        raise IntegrityError(f"this ledger server does not have the ledger's {KEY_FILE}; restore it from a backup")
    PINNED_KEY.put(state, b"", beacon.public_key)
    return index, beacon.signature
