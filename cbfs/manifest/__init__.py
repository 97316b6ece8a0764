"""A volume's files as data: inodes, extents, drafts of changes, and merging. No I/O happens here."""
