"""Remote calls over QUIC: one frame each way on its own stream, to a server with a pinned certificate."""
