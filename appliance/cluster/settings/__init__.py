"""The settings of servers and of a new ledger, as an operator writes them."""
