"""The embedded cluster: a ledger, its relays and its proxies in one process, on loopback."""
