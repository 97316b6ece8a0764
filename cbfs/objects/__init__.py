"""Immutable objects: their encryption, erasure coding, proofs and placement."""
