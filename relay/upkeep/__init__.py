"""A relay's background work: repair, draining, garbage collection and proofs. It needs no client or volume key."""
