"""Where a request that carries a secret may go: host patterns, addresses, and connections that obey them."""
