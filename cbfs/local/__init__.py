"""Unix sockets between the processes of one user: one JSON object per line, each way."""
