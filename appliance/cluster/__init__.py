"""The cluster: embedded in one process, or as servers that run apart, and who may join it."""
