"""The Secrets Manager (0x04). It holds no plaintext, no data key, no share and no partial signature of a secret."""
