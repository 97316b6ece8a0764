"""Ceremonies that deal the same polynomials in every test, so that a process works out each commitment once.

Multiplying in G2 is nearly half of what a ceremony costs. Within a test, the polynomials are all different.
"""

import random

from py_arkworks_bls12381 import Scalar

from cbfs.crypto.threshold import sharing

_committed, _POINTS = sharing._committed, {}


def _remembered(value, blinding):
    key = value.to_le_bytes(), blinding.to_le_bytes()
    if key not in _POINTS:
        _POINTS[key] = _committed(value, blinding)
    return _POINTS[key]


def repeat_polynomials(monkeypatch):
    chance = random.Random(0)

    def polynomial(threshold, constant=None):
        drawn = [Scalar.from_le_bytes_mod_order(chance.randbytes(64)) for _ in range(threshold)]
        return drawn if constant is None else [constant, *drawn[1:]]

    monkeypatch.setattr(sharing, "random_polynomial", polynomial)
    monkeypatch.setattr(sharing, "_committed", _remembered)
