"""The control plane: an ordered log of signed transactions and the system actors they drive."""
