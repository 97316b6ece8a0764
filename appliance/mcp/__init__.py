"""Standing between an MCP client and a stdio server, so that the server has the keys and the client does not."""
