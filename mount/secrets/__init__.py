"""Files that hold placeholders in the volume, and show the secret values in this mount.

A file has one stored form, and at most one view: the ranges of it that read as something else.
"""
