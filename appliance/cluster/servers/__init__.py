"""A relay, a proxy, a runner or a ledger server in a process and a directory of its own."""
