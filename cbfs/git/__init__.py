"""Git repositories inside a volume: what git ignores, merging text, and merging two copies of a repository.

The files were written by untrusted programs. Every read has a limit, and git is never run on a tree's configuration.
"""
