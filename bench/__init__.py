"""Measurements, run by hand: `python -m bench`, `python -m bench.soak` and `python -m bench.survival`."""
