"""Keeping a cache and its volume in step. The network work runs in a second process, the worker."""
