"""The ledger's HTTPS interface."""
