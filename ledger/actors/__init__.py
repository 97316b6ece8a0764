"""The system actors: plain rules over the ledger's tables."""
