"""This machine's mounts, as commands see them."""
