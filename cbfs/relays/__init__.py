"""The relays as their clients see them: the wire protocol, and storing and fetching objects."""
