"""Starting, supervising and stopping the background processes, and their logs and metrics."""
