"""The 288-byte form of an element of Gt, which the curve library does not offer.

An element is g0 + g1·w over Fp6, and its form is (1 + g0) / g1: six coefficients, each 48 bytes little-endian.
The tower is Fp2 = Fp[u] / (u² + 1) and Fp6 = Fp2[v] / (v³ - u - 1).
"""

from py_arkworks_bls12381 import GT

from cbfs.errors import DecodeError

_MODULUS = 0x1A0111EA397FE69A4B1BA7B6434BACD764774B84F38512BF6730D2A0F6B0F6241EABFFFEB153FFFFB9FEFFFFFFFFAAAB
_SIZE = 48

_Fp2 = tuple[int, int]
_Fp6 = tuple[_Fp2, _Fp2, _Fp2]


def _times(a: _Fp2, b: _Fp2) -> _Fp2:
    return (a[0] * b[0] - a[1] * b[1]) % _MODULUS, (a[0] * b[1] + a[1] * b[0]) % _MODULUS


def _sum(*terms: _Fp2) -> _Fp2:
    return sum(term[0] for term in terms) % _MODULUS, sum(term[1] for term in terms) % _MODULUS


def _minus(a: _Fp2, b: _Fp2) -> _Fp2:
    return _sum(a, (-b[0], -b[1]))


def _wrapped(a: _Fp2) -> _Fp2:
    """Times v³."""
    return _times(a, (1, 1))


def _product(a: _Fp6, b: _Fp6) -> _Fp6:
    return (
        _sum(_times(a[0], b[0]), _wrapped(_sum(_times(a[1], b[2]), _times(a[2], b[1])))),
        _sum(_times(a[0], b[1]), _times(a[1], b[0]), _wrapped(_times(a[2], b[2]))),
        _sum(_times(a[0], b[2]), _times(a[1], b[1]), _times(a[2], b[0])),
    )


def _inverse(a: _Fp6) -> _Fp6:
    adjugate = (
        _minus(_times(a[0], a[0]), _wrapped(_times(a[1], a[2]))),
        _minus(_wrapped(_times(a[2], a[2])), _times(a[0], a[1])),
        _minus(_times(a[1], a[1]), _times(a[0], a[2])),
    )
    real, imaginary = _product(a, adjugate)[0]
    scale = pow(real * real + imaginary * imaginary, -1, _MODULUS)
    return _product(adjugate, ((real * scale, -imaginary * scale), (0, 0), (0, 0)))


def compress(element: GT) -> bytes:
    raw = bytes.fromhex(str(element))
    c = [int.from_bytes(raw[start : start + _SIZE], "little") for start in range(0, 12 * _SIZE, _SIZE)]
    if not any(c[6:]):
        raise DecodeError("the identity of Gt has no compressed form")
    one_plus_g0 = ((c[0] + 1, c[1]), (c[2], c[3]), (c[4], c[5]))
    quotient = _product(one_plus_g0, _inverse(((c[6], c[7]), (c[8], c[9]), (c[10], c[11]))))
    return b"".join(number.to_bytes(_SIZE, "little") for pair in quotient for number in pair)
