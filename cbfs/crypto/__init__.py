"""Thin, typed wrappers over the cryptographic libraries."""
