"""Measurements, run by hand: `python -m bench` and `python -m bench.soak`."""
