"""What the ledger keeps about runners and jobs, and how clients ask for it."""
