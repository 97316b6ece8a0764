"""Stdio MCP servers that hold keys which their client does not, for `cbfs mcp` or for a job."""
