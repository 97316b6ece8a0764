"""One tool call through the official SDK. It is given placeholders and masked replies, so it has no value to log."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import anyio
import trio
from mcp import Client
from mcp.shared.exceptions import ConnectionClosedError, MCPError
from mcp.shared.message import SessionMessage
from mcp.types import jsonrpc_message_adapter

from cbfs.errors import CbfsError, DecodeError, first_leaf
from cbfs.text import printable

Send = Callable[[bytes], Awaitable[None]]

_SHOWN_SIZE = 1000


async def call_tool(
    tool: str, arguments: dict[str, Any], send: Send, received: trio.MemoryReceiveChannel[bytes]
) -> dict[str, Any] | None:
    """None if the server went away first."""
    try:
        # A masked result need not fit the tool's schema.
        async with Client(_transport(send, received), validate_tool_results=False) as client:
            result = await client.call_tool(tool, arguments)
    except Exception as raised:
        error = first_leaf(raised)
        if isinstance(error, ConnectionClosedError | trio.BrokenResourceError):
            return None
        if isinstance(error, MCPError):
            raise CbfsError(f"the MCP server refused the call: {printable(str(error)[:_SHOWN_SIZE])}") from None
        if isinstance(error, ValueError | RuntimeError):
            cause = printable(str(error).partition("\n")[0][:_SHOWN_SIZE])
            raise DecodeError(f"the server's answer is not valid MCP: {cause}") from None
        raise error from None
    return result.model_dump(mode="json", by_alias=True, exclude_none=True, exclude={"result_type", "meta"})


@asynccontextmanager
async def _transport(send: Send, received: trio.MemoryReceiveChannel[bytes]) -> AsyncIterator[Any]:
    to_session, incoming = anyio.create_memory_object_stream[SessionMessage | Exception]()
    outgoing, from_session = anyio.create_memory_object_stream[SessionMessage]()

    async def read() -> None:
        with to_session, suppress(anyio.BrokenResourceError):
            async for line in received:
                await to_session.send(SessionMessage(jsonrpc_message_adapter.validate_json(line, by_name=False)))

    async def write() -> None:
        async for each in from_session:
            await send(each.message.model_dump_json(by_alias=True, exclude_unset=True).encode() + b"\n")

    with to_session, incoming, outgoing, from_session:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(read)
            nursery.start_soon(write)
            yield incoming, outgoing
            nursery.cancel_scope.cancel()
