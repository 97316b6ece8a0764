"""Shamir polynomials, their commitments in G2, and Lagrange interpolation. Indices count from 1."""

import functools
from collections.abc import Collection, Mapping, Sequence

from py_arkworks_bls12381 import G1Point, G2Point, Scalar

from cbfs import tags
from cbfs.crypto.threshold import curve
from cbfs.crypto.threshold.points import G1Bytes, G2Bytes
from cbfs.errors import DecodeError

ZERO, _ONE = Scalar(0), Scalar(1)
Commitments = tuple[G2Bytes, ...]


@functools.cache
def _blinding_generator() -> G2Point:
    """Nobody knows its logarithm, which is what binds a Pedersen commitment."""
    return G2Point.hash_to_curve(b"", tags.PEDERSEN_GENERATOR)


def random_polynomial(threshold: int, constant: Scalar | None = None) -> list[Scalar]:
    first = curve.random_scalar() if constant is None else constant
    return [first, *(curve.random_scalar() for _ in range(threshold - 1))]


def evaluate(polynomial: Sequence[Scalar], index: int) -> Scalar:
    return functools.reduce(lambda total, coefficient: total * Scalar(index) + coefficient, reversed(polynomial))


def _committed(value: Scalar, blinding: Scalar) -> G2Point:
    half = curve.random_scalar()
    return curve.G2_GENERATOR * half + curve.G2_GENERATOR * (value - half) + _blinding_generator() * blinding


def commit(polynomial: Sequence[Scalar], blinding: Sequence[Scalar] = ()) -> Commitments:
    """Pedersen's with a blinding polynomial, and Feldman's without."""
    pairs = zip(polynomial, blinding or [ZERO] * len(polynomial), strict=True)
    return tuple(curve.g2_bytes(_committed(*pair)) for pair in pairs)


def are_well_formed(commitments: Commitments, threshold: int) -> bool:
    try:
        return len(commitments) == threshold and all(map(curve.g2_point, commitments))
    except DecodeError:
        return False


@functools.lru_cache(maxsize=1024)
def public_share(commitments: Commitments, index: int) -> G2Point:
    points = map(curve.g2_point, reversed(commitments))
    return functools.reduce(lambda total, point: total * Scalar(index) + point, points)


def fits(commitments: Commitments, index: int, value: Scalar, blinding: Scalar = ZERO) -> bool:
    return _committed(value, blinding) == public_share(commitments, index)


def lagrange_weights(indices: Collection[int]) -> dict[int, Scalar]:
    """Each index's weight in the value at zero."""
    weights = dict.fromkeys(indices, _ONE)
    for index in indices:
        for other in indices:
            if other != index:
                weights[index] *= Scalar(other) / (Scalar(other) - Scalar(index))
    return weights


def interpolate(points: Mapping[int, Scalar]) -> list[Scalar]:
    """The coefficients of the polynomial of lowest degree through the points."""
    polynomial = [ZERO] * len(points)
    for index, value in points.items():
        basis = [_ONE]
        for other in points.keys() - {index}:
            basis = [low - high * Scalar(other) for low, high in zip([ZERO, *basis], [*basis, ZERO], strict=True)]
        scale = value / evaluate(basis, index)
        polynomial = [total + term * scale for total, term in zip(polynomial, basis, strict=True)]
    return polynomial


def weighted_sum(commitments: Sequence[Commitments], weights: Sequence[Scalar]) -> Commitments:
    columns = ([curve.g2_point(each) for each in column] for column in zip(*commitments, strict=True))
    return tuple(curve.g2_bytes(G2Point.multiexp_unchecked(column, list(weights))) for column in columns)


def failing_partials(partials: Mapping[int, G1Bytes], message: G1Point, commitments: Commitments) -> list[int]:
    """Every index whose partial signature is wrong. If that is all of them, suspect the caller's own inputs."""
    keys = {index: public_share(commitments, index) for index in partials}
    return [index for index, partial in partials.items() if not curve.is_signature(partial, message, keys[index])]


def combine(partials: Mapping[int, G1Bytes]) -> G1Point:
    weights = lagrange_weights(partials)
    return G1Point.multiexp_unchecked([curve.g1_point(each) for each in partials.values()], list(weights.values()))
