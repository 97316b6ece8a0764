"""Storing and managing an account's secrets, and the calls that reach the proxies."""
