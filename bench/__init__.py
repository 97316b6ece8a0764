"""Measurements, run by hand: `python -m bench.NAME` in the environment that `scripts/test` sets up."""
