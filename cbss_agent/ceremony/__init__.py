"""Dealerless key generation (Gennaro, Jarecki, Krawczyk and Rabin) and proactive resharing, with no I/O."""
