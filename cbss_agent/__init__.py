"""Keys, and the local agent that holds them."""
