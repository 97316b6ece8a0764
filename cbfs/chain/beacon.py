"""The ledger's randomness: a BLS signature of each entry's index.

A key has one valid signature for a round, so whoever orders the log cannot try for a better one, and a sender cannot
know it before its entry is in place.
"""

from py_arkworks_bls12381 import G1Point

from cbfs import tags
from cbfs.crypto.threshold import curve
from cbfs.crypto.threshold.points import G1Bytes, G2Bytes
from cbfs.immutable import immutable


@immutable
class Beacon:
    public_key: G2Bytes
    signature: G1Bytes


def round_message(chain_id: int, index: int) -> G1Point:
    return curve.hash_to_g1(chain_id.to_bytes(8) + index.to_bytes(8), tags.LEDGER_BEACON)


def is_signed(chain_id: int, index: int, beacon: Beacon) -> bool:
    return curve.is_signature(beacon.signature, round_message(chain_id, index), curve.g2_point(beacon.public_key))
