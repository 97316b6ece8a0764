"""The embedded cluster: a ledger and its relays in one process, on loopback."""
