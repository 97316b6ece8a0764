"""Text that names a secret instead of holding it: filling the values in, and taking them out again."""
