import hashlib

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from py_arkworks_bls12381 import GT, G1Point, Scalar
from py_ecc import optimized_bls12_381 as oracle
from py_ecc.bls.g2_primitives import G1_to_pubkey, G2_to_signature, signature_to_G2
from py_ecc.bls.hash_to_curve import hash_to_G1, map_to_curve_G1, map_to_curve_G2

from cbfs.codec import decode, encode
from cbfs.crypto.memory import wiped
from cbfs.crypto.threshold import curve, hpke, ibe, sharing, target_group
from cbfs.crypto.threshold.envelope import SecretId, WrappedDek, base_aad
from cbfs.crypto.threshold.points import G1Bytes, G2Bytes, ScalarBytes
from cbfs.errors import DecodeError, IntegrityError, InvalidError
from cbfs.ids import Address
from tests.support.vectors import vectors

P = oracle.field_modulus
SECRET = 0x1234567890ABCDEF1234567890ABCDEF
MASTER_KEY = curve.g2_bytes(curve.G2_GENERATOR * Scalar(SECRET))
AAD = base_aad(SecretId.of(Address(bytes(range(20))), "KEY"), 3, 2)


def test_hashing_to_the_curve_gives_the_published_points():
    suite = vectors("rfc9380_bls12381g1_xmd_sha256_sswu_ro")
    assert len(suite["vectors"]) == 5
    for case in suite["vectors"]:
        point = curve.hash_to_g1(case["msg"].encode(), suite["dst"].encode())
        assert point.to_xy_bytes_be().hex() == case["P"]["x"][2:] + case["P"]["y"][2:]


def test_published_threshold_signatures_verify_and_only_for_their_own_round():
    network = vectors("drand_quicknet")
    key, beacons = curve.g2_point(G2Bytes.parse(network["public_key"])), network["beacons"]
    messages = [curve.hash_to_g1(bytes.fromhex(each["message"]), network["dst"].encode()) for each in beacons]
    verdicts = [[curve.is_signature(G1Bytes.parse(each["signature"]), m, key) for m in messages] for each in beacons]
    assert verdicts == [[row == column for column in range(5)] for row in range(5)]


def test_the_generator_of_gt_has_the_published_form():
    known = vectors("blstrs_gt_generator")
    element = GT.pairing(curve.g1_point(G1Bytes.parse(known["g1"])), curve.g2_point(G2Bytes.parse(known["g2"])))
    assert target_group.compress(element).hex() == known["compressed_288"]


def test_shares_are_sealed_with_the_published_hpke_suite():
    case = next(each for each in vectors("rfc9180_hpke_x25519_base") if each["aead_id"] == 3)
    field = {name: bytes.fromhex(case[name]) for name in ("skRm", "pkRm", "enc", "key", "base_nonce", "info")}
    # The published messages have associated data, which the single-shot form has not. The key schedule is the same.
    sealed = field["enc"] + ChaCha20Poly1305(field["key"]).encrypt(field["base_nonce"], b"share", None)
    secret = hpke.HpkeSecret(field["skRm"])
    assert (secret.public_key, secret.open(sealed, field["info"])) == (field["pkRm"], b"share")
    with pytest.raises(DecodeError):
        secret.open(sealed, b"other")


def compressed_by_the_oracle(element):
    """py_ecc has Fp12 as polynomials in w, where w⁶ = 1 + u and v = w²."""
    even = oracle.FQ12([c if power % 2 == 0 else 0 for power, c in enumerate(element.coeffs)])
    odd = oracle.FQ12([element.coeffs[power + 1] if power % 2 == 0 else 0 for power in range(12)])
    c = ((even + oracle.FQ12.one()) / odd).coeffs
    return b"".join(
        int(n % P).to_bytes(48, "little") for power in (0, 2, 4) for n in (c[power] + c[power + 6], c[power + 6])
    )


def test_an_independent_implementation_decrypts_the_envelope():
    wrapped, payload = ibe.encrypt(b"the value", MASTER_KEY, AAD)
    assert (len(AAD), AAD[52:], wrapped.aad) == (68, bytes([3, *[0] * 7, 2, *[0] * 7]), AAD + wrapped.ephemeral_u)
    signature = oracle.multiply(hash_to_G1(AAD, b"cbss/ibe/v1", hashlib.sha256), SECRET)
    assert G1_to_pubkey(signature) == curve.sign(Scalar(SECRET), ibe.identity(AAD))
    # The optimal ate pairing of blst and arkworks is the inverse of py_ecc's, cubed.
    shared = oracle.FQ12.one() / oracle.pairing(signature_to_G2(wrapped.ephemeral_u), signature) ** 3
    key = HKDF(SHA256(), 32, b"cbss/ibe/v1", b"cbss/ibe/v1" + wrapped.aad).derive(compressed_by_the_oracle(shared))
    data_key = AESGCM(key).decrypt(wrapped.nonce, wrapped.ciphertext, wrapped.aad)
    assert AESGCM(data_key).decrypt(payload[:12], payload[12:], wrapped.aad) == b"the value"


def test_the_envelope_starts_with_its_version_and_any_other_is_refused():
    wrapped, _ = ibe.encrypt(b"v", MASTER_KEY, AAD)
    data = encode(wrapped)
    assert (data[0], decode(WrappedDek, data)) == (2, wrapped)
    with pytest.raises(DecodeError, match="version 1"):
        decode(WrappedDek, b"\1" + data[1:])
    assert ibe.encrypt(b"v", MASTER_KEY, AAD)[0].ephemeral_u != wrapped.ephemeral_u


def test_a_threshold_of_partials_opens_it_and_fewer_or_another_identity_do_not():
    polynomial = sharing.random_polynomial(4, Scalar(SECRET))
    commitments, identity = sharing.commit(polynomial), ibe.identity(AAD)
    partials = {index: curve.sign(sharing.evaluate(polynomial, index), identity) for index in (1, 2, 5, 16)}
    wrapped, payload = ibe.encrypt(bytes(range(256)) * 256, commitments[0], AAD)
    assert ibe.decrypt(wrapped, payload, sharing.combine(partials), AAD) == bytes(range(256)) * 256
    with pytest.raises(IntegrityError):
        ibe.decrypt(wrapped, payload, sharing.combine({i: partials[i] for i in (1, 2, 5)}), AAD)
    with pytest.raises(IntegrityError):
        ibe.decrypt(wrapped, payload[:-1], sharing.combine(partials), AAD)
    with pytest.raises(InvalidError):
        ibe.decrypt(wrapped, payload, sharing.combine(partials), AAD[:-1] + b"\1")
    assert sharing.failing_partials(partials | {1: partials[2], 16: G1Bytes(bytes(48))}, identity, commitments) == [
        1,
        16,
    ]
    assert sharing.interpolate({i: sharing.evaluate(polynomial, i) for i in (2, 3, 7, 9)}) == polynomial


def _past_the_modulus():
    for multiple in range(1, 100):
        data = int.from_bytes(curve.g1_bytes(G1Point() * Scalar(multiple)))
        if data % 2**381 + P < 2**381:
            return (data + P).to_bytes(48)
    raise AssertionError


@pytest.mark.parametrize(
    "data",
    [
        b"\xc0" + bytes(47),
        b"\xc0" + bytes(46) + b"\1",
        b"\xe0" + bytes(47),
        bytes([curve.g1_bytes(G1Point())[0] & 0x7F]) + curve.g1_bytes(G1Point())[1:],
        _past_the_modulus(),
        G1_to_pubkey(map_to_curve_G1(oracle.FQ(5))),
    ],
    ids=["identity", "identity with bits", "identity with a sign", "unflagged", "x past p", "outside the subgroup"],
)
def test_bad_points_of_g1_are_refused(data):
    with pytest.raises(DecodeError):
        curve.g1_point(G1Bytes(data))


@pytest.mark.parametrize(
    "data",
    [
        b"\xc0" + bytes(95),
        MASTER_KEY[:48] + (int.from_bytes(MASTER_KEY[48:]) + P).to_bytes(48),
        G2_to_signature(map_to_curve_G2(oracle.FQ2([5, 7]))),
    ],
    ids=["identity", "x past p", "outside the subgroup"],
)
def test_bad_points_of_g2_are_refused(data):
    with pytest.raises(DecodeError):
        curve.g2_point(G2Bytes(data))


def test_a_scalar_past_the_order_is_refused_and_none_prints():
    with pytest.raises(DecodeError):
        curve.scalar_of(ScalarBytes(oracle.curve_order.to_bytes(32, "little")))
    assert "ab" not in repr(ScalarBytes(b"\xab" * 32))
    with wiped(4) as buffer:
        buffer[:] = b"keys"
    assert buffer == bytes(4)
