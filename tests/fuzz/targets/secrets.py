"""The envelope round a secret, and points of the curve."""

from cbfs.codec import decode, encode
from cbfs.crypto.threshold import curve, hpke, ibe
from cbfs.crypto.threshold.envelope import SecretId, WrappedDek, base_aad
from cbfs.crypto.threshold.points import G1Bytes, G2Bytes, HpkeKey, ScalarBytes
from cbfs.ids import Address
from tests.fuzz.contract import Target, pick, split


def secret_envelopes(directory, stack):
    """The first byte says whether the rest is the wrapped key, the payload, or a message under HPKE."""
    secret, aad = curve.random_scalar(), base_aad(SecretId.of(Address.random(), "KEY"), 1, 1)
    wrapped, payload = ibe.encrypt(b"value", curve.g2_bytes(curve.G2_GENERATOR * secret), aad)
    signature, recipient = ibe.identity(aad) * secret, hpke.HpkeSecret.random()
    readers = (
        lambda data: ibe.decrypt(decode(WrappedDek, data), payload, signature, aad),
        lambda data: ibe.decrypt(wrapped, data, signature, aad),
        lambda data: recipient.open(data, b"info"),
    )

    def run(data):
        which, body = split(data, 1)
        assert pick(readers, which)(body) == b"value"

    sealed = hpke.seal(b"value", recipient.public_key, b"info")
    return Target([b"\0" + encode(wrapped), b"\1" + payload, b"\2" + sealed], run)


def points(directory, stack):
    def hpke_key(data):
        hpke.check_key(HpkeKey(data))
        hpke.seal(b"", HpkeKey(data), b"")
        return data

    readers = (
        lambda data: curve.g1_bytes(curve.g1_point(G1Bytes(data))),
        lambda data: curve.g2_bytes(curve.g2_point(G2Bytes(data))),
        lambda data: curve.scalar_bytes(curve.scalar_of(ScalarBytes(data))),
        hpke_key,
    )

    def run(data):
        which, body = split(data, 1)
        assert pick(readers, which)(body) == body

    scalar = curve.random_scalar()
    valid = (
        curve.g1_bytes(ibe.identity(b"someone")),
        curve.g2_bytes(curve.G2_GENERATOR * scalar),
        curve.scalar_bytes(scalar),
        hpke.HpkeSecret.random().public_key,
    )
    return Target([bytes([which]) + each for which, each in enumerate(valid)], run)


TARGETS = secret_envelopes, points
