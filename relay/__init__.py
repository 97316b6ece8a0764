"""The relay: a daemon that stores shards, serves them to clients, and repairs them with its peers."""
