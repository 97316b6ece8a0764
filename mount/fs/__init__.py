"""The filesystem's rules, apart from FUSE. Each call does all its reading before it changes anything.

A call that needs uncached data, or finds the cache full, raises an exception. It is retried after the wait.
"""
