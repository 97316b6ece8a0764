"""Encrypting a value to an identity, and decrypting it with the committee's signature of that identity."""

import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from py_arkworks_bls12381 import GT, G1Point

from cbfs import tags
from cbfs.crypto.keys import NONCE_SIZE, TAG_SIZE, SecretKey
from cbfs.crypto.memory import wiped
from cbfs.crypto.threshold import curve, target_group
from cbfs.crypto.threshold.envelope import ENVELOPE_VERSION, WrappedDek
from cbfs.crypto.threshold.points import G2Bytes
from cbfs.errors import DecodeError, IntegrityError, InvalidError
from cbfs.objects.descriptor import EncryptionNonce


def identity(base_aad: bytes) -> G1Point:
    return curve.hash_to_g1(base_aad, tags.IBE)


def _wrapping_cipher(shared: GT, aad: bytes) -> AESGCM:
    with wiped(SecretKey.SIZE) as key:
        HKDF(SHA256(), len(key), salt=tags.IBE, info=tags.IBE + aad).derive_into(target_group.compress(shared), key)
        return AESGCM(key)


def check_envelope(wrapped: WrappedDek, base_aad: bytes) -> None:
    try:
        curve.g2_point(wrapped.ephemeral_u)
    except DecodeError as error:
        raise InvalidError(f"the wrapped key's ephemeral is unusable: {error}") from None
    if wrapped.aad != base_aad + wrapped.ephemeral_u or len(wrapped.ciphertext) != SecretKey.SIZE + TAG_SIZE:
        raise InvalidError("the wrapped key was not made for this version of this secret")


def encrypt(value: bytes, master_key: G2Bytes, base_aad: bytes) -> tuple[WrappedDek, bytes]:
    """Returns the envelope, and the payload: `nonce ‖ ciphertext ‖ tag` under the data key."""
    ephemeral = curve.random_scalar()
    ephemeral_u = curve.g2_bytes(curve.G2_GENERATOR * ephemeral)
    aad = base_aad + ephemeral_u
    shared = GT.pairing(identity(base_aad) * ephemeral, curve.g2_point(master_key))
    key_nonce, payload_nonce = EncryptionNonce.random(), EncryptionNonce.random()
    with wiped(SecretKey.SIZE) as data_key:
        data_key[:] = os.urandom(len(data_key))
        ciphertext = _wrapping_cipher(shared, aad).encrypt(key_nonce, data_key, aad)
        payload = payload_nonce + AESGCM(data_key).encrypt(payload_nonce, value, aad)
    return WrappedDek(ENVELOPE_VERSION, ciphertext, key_nonce, ephemeral_u, aad), payload


def decrypt(wrapped: WrappedDek, payload: bytes, signature: G1Point, base_aad: bytes) -> bytes:
    check_envelope(wrapped, base_aad)
    cipher = _wrapping_cipher(GT.pairing(signature, curve.g2_point(wrapped.ephemeral_u)), wrapped.aad)
    try:
        with wiped(SecretKey.SIZE) as data_key:
            cipher.decrypt_into(wrapped.nonce, wrapped.ciphertext, wrapped.aad, data_key)
            return AESGCM(data_key).decrypt(payload[:NONCE_SIZE], payload[NONCE_SIZE:], wrapped.aad)
    except (InvalidTag, ValueError):
        raise IntegrityError("the secret's envelope or payload is damaged") from None
