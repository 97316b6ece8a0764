"""The background processes that commands start: the agent, the embedded cluster, and mounts."""
