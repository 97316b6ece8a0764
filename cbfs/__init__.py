"""The CBFS library."""
