"""Getting a secret's value from a threshold of proxies."""
