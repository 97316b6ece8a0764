"""Forks: making them, and merging one into its parent or its parent into it."""
