"""Keys at rest: files sealed under one key, and the passphrase that key comes from."""
