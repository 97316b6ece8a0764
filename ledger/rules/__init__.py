"""The ledger's rules: plain functions over its tables. The specification calls them system actors."""
