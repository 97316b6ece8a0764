"""The ledger's records and instructions for secrets, and the client for its routes."""
