"""The key that signs the randomness beacon. The first key to be used is pinned, and no other is accepted."""

from pathlib import Path

from cbfs.chain.beacon import Beacon, is_signed, round_message
from cbfs.codec import Format
from cbfs.crypto.threshold import curve
from cbfs.crypto.threshold.points import G1Bytes, G2Bytes, ScalarBytes
from cbfs.database import Table, Transaction
from cbfs.durable import replace_file
from cbfs.errors import IntegrityError

KEY_FILE = "beacon.key"
PINNED_KEY = Table[G2Bytes]("beacon-key", G2Bytes)
_STORED = Format[ScalarBytes](ScalarBytes)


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
        return Beacon(self._public_key, curve.sign(self._secret, round_message(chain_id, index)))


def checked_round(state: Transaction, chain_id: int, index: int, beacon: Beacon | None) -> tuple[int, G1Bytes]:
    pinned = PINNED_KEY.get(state, b"")
    if beacon is None or pinned not in (None, beacon.public_key) or not is_signed(chain_id, index, beacon):
        raise IntegrityError(f"this ledger server does not have the ledger's {KEY_FILE}; restore it from a backup")
    PINNED_KEY.put(state, b"", beacon.public_key)
    return index, beacon.signature
