"""Finding a `CBFS_HOME`, and talking to its daemons and its cluster."""
