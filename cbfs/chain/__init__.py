"""The ledger as its clients see it: records, transactions and the HTTPS client."""
