"""The filesystem's rules, apart from FUSE. Each call does all its reading before it changes anything.

A call that meets something uncached, or a full cache, raises, and is run again after the wait.
"""
