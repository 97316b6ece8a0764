"""Volumes: where the manifest, the relays and the ledger meet."""
