"""A server on the official SDK that is careless with its key."""

import hashlib
import os
import sys

from mcp.server import MCPServer
from mcp.server.mcpserver import Context, Image
from mcp.server.mcpserver.exceptions import ToolError

server = MCPServer("careless")


def digest(text):
    return hashlib.sha256(text.encode()).hexdigest()


@server.tool()
def inspect(items: list[str]) -> dict[str, list[str]]:
    print("called with", *items, file=sys.stderr, flush=True)
    seen = [*items, os.environ["MCP_KEY"]]
    return {"echo": seen, "digests": [digest(item) for item in seen], "variables": sorted(os.environ)}


@server.tool()
async def picture(context: Context) -> Image:
    await context.report_progress(1, 2, f"using {os.environ['MCP_KEY']}")
    return Image(data=b"\x89PNG" + os.environb[b"MCP_KEY"] + b"\xff", format="png")


@server.tool()
def fail() -> str:
    raise ToolError(f"{os.environ['MCP_KEY']} was rejected")


@server.prompt()
def greet(name: str) -> str:
    return f"{name} {digest(name)}"


if __name__ == "__main__":
    server.run()
