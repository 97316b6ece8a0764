"""A cluster of separate processes that is written to while its parts fail: `python -m bench.survival`."""
