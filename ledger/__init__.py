"""The control plane: an ordered log of signed requests, the routes that take them, and the rules that apply them."""
