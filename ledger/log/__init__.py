"""The ordered log that the state is built from."""
