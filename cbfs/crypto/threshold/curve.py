"""BLS12-381. A point from outside is canonical, in the prime-order subgroup and not the identity, or is refused."""

import functools
import os
from typing import TypeVar

from py_arkworks_bls12381 import GT, G1Point, G2Point, Scalar

from cbfs.crypto.threshold.points import G1Bytes, G2Bytes, ScalarBytes
from cbfs.errors import DecodeError

P = TypeVar("P", G1Point, G2Point)

G2_GENERATOR = G2Point()


def random_scalar() -> Scalar:
    while (scalar := Scalar.from_le_bytes_mod_order(os.urandom(64))).is_zero():
        pass
    return scalar


def scalar_bytes(scalar: Scalar) -> ScalarBytes:
    return ScalarBytes(scalar.to_le_bytes())


def scalar_of(data: ScalarBytes) -> Scalar:
    scalar = Scalar.from_le_bytes_mod_order(bytes(data))
    if scalar.to_le_bytes() != data:
        raise DecodeError("a scalar is not below the group's order")
    return scalar


def g1_bytes(point: G1Point) -> G1Bytes:
    return G1Bytes(point.to_compressed_bytes())


def g2_bytes(point: G2Point) -> G2Bytes:
    return G2Bytes(point.to_compressed_bytes())


def _point(group: type[P], name: str, data: bytes) -> P:
    try:
        point = group.from_compressed_bytes(bytes(data))
    except ValueError:
        raise DecodeError(f"the bytes are not a point of {name}") from None
    if point == group.identity() or point.to_compressed_bytes() != data:
        raise DecodeError(f"the point of {name} is the identity, or is not in its canonical form")
    return point


def g1_point(data: G1Bytes) -> G1Point:
    return _point(G1Point, "G1", data)


@functools.lru_cache(maxsize=4096)
def g2_point(data: G2Bytes) -> G2Point:
    """Points of G2 are all public, and the same few come back with every release."""
    return _point(G2Point, "G2", data)


def hash_to_g1(message: bytes, domain: bytes) -> G1Point:
    return G1Point.hash_to_curve(bytes(message), domain)


def sign(secret: Scalar, message: G1Point) -> G1Bytes:
    """The library's time depends on the scalar, so it is given two random halves and never the secret."""
    half = random_scalar()
    return g1_bytes(message * half + message * (secret - half))


def is_signature(signature: G1Bytes, message: G1Point, key: G2Point) -> bool:
    try:
        return GT.pairing_check([g1_point(signature), -message], [G2_GENERATOR, key])
    except DecodeError:
        return False
