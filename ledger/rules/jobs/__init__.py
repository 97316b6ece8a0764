"""Runners and their jobs."""
