"""Relays' custody of shards: their claims, storage challenges, rent, garbage collection, and leaving the cluster."""
