"""A sorted map kept as a Merkle tree whose shape depends only on its keys. No I/O happens here."""
