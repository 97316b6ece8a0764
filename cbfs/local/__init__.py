"""Unix sockets between the processes of one user: one JSON object per line, each way.

While an operation runs, its server writes a space every second. JSON ignores it, and the caller keeps waiting.
"""
