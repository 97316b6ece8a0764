"""The ways into the library: connecting, the blocking classes, and the fsspec filesystem."""
