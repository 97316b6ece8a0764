"""A volume's past: naming commits, comparing them, and bringing one back."""
