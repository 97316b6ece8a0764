"""What the secret service keeps on the ledger, and how it asks for it."""
