"""Loaded through PYTHONPATH into a program that a test starts, so that the commands which it runs are forks."""

from tests.support import forking

forking.install()
