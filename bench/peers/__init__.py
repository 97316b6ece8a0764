"""The systems that CBFS is measured against, each on loopback with its usage reports off."""
