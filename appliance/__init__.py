"""The `cbfs` command and the embedded cluster."""
