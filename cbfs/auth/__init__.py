"""Who may do what: delegations, capability tokens and signed ledger requests."""
