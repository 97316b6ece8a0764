"""A volume's history: naming commits, comparing them, and restoring one."""
