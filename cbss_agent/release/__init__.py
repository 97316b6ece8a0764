"""The runner's side of a release."""
