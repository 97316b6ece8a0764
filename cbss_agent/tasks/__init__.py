"""Carrying out HTTP and MCP tasks with released values, and keeping those values out of what comes back."""
