"""Which relay keeps which shard, the proof of that, and the pay for it."""
