"""What a relay does unasked, with no key and no client: repair, draining, collection and proofs."""
