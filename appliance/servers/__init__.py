"""A relay, a proxy or a ledger server in a process and a directory of its own."""
