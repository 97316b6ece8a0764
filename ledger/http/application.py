"""Turns HTTP requests into queries and log entries. Answers are bincode; refusals are JSON."""

import tempfile
from collections.abc import AsyncIterator
from pathlib import Path
from typing import IO

import trio
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from cbfs import errors
from cbfs.auth.envelope import SignedRequest
from cbfs.chain.https import RULING_HEADER
from cbfs.chain.records import LedgerInfo
from cbfs.chain.transaction import BATCH, MAX_TRANSACTION_SIZE
from cbfs.codec import Format
from ledger import replication
from ledger.calls import Access
from ledger.http.admission import Bodies
from ledger.log.entries import TransactionBatch, WalletTransaction
from ledger.node import LedgerNode
from ledger.routes import find_route

_BINARY = "application/octet-stream"
_CHUNK_SIZE = 2**20
MAX_BODY_SIZE = 16 * 2**20
MAX_BATCH_SIZE = 2 * 2**20
MAX_BATCH_LENGTH = 4096
MAX_QUERY_SIZE = 2**20
"""A query is answered in the event loop, and its work grows with the ids that it lists."""

_STATUSES: dict[type[errors.CbfsError], int] = {
    errors.AuthError: 401,
    errors.NotFoundError: 404,
    errors.ConflictError: 409,
    errors.CapacityError: 413,
    errors.UnavailableError: 503,
    errors.NotNowError: 503,
}


async def _chunks(file: IO[bytes]) -> AsyncIterator[bytes]:
    with file:
        file.seek(0)
        while chunk := await trio.to_thread.run_sync(file.read, _CHUNK_SIZE):
            yield chunk


def application(node: LedgerNode, directory: Path | None = None) -> Starlette:
    """With the ledger's directory, it also answers the ledger's other servers."""
    writer, hasher = trio.CapacityLimiter(1), trio.CapacityLimiter(1)
    bodies = Bodies()

    async def be_current() -> None:
        if node.is_shared:
            await trio.to_thread.run_sync(node.refresh)

    async def answer_server(request: Request, home: Path) -> Response:
        replication.check_password(home, request.headers.get(replication.HEADER, ""))
        if request.scope["path"] == replication.FILES_PATH:
            return Response(replication.FILES.dump(replication.read_files(home)), media_type=_BINARY)
        await be_current()
        if request.scope["path"] == replication.CHECKPOINT_PATH:
            file = tempfile.TemporaryFile(dir=home)  # noqa: SIM115
            await trio.to_thread.run_sync(node.write_checkpoint, file, limiter=hasher)
            return StreamingResponse(_chunks(file), media_type=_BINARY)
        last, state_hash = await trio.to_thread.run_sync(node.state_hash, limiter=hasher)
        return JSONResponse({"index": last.index, "height": node.height, "state_hash": str(state_hash)})

    async def answer(request: Request) -> bytes:
        method, path = request.method, request.scope["path"]
        if (method, path) == ("GET", "/ras/info"):
            await be_current()
            return Format[LedgerInfo](LedgerInfo).dump(node.info())
        if (method, path) == ("POST", "/transactions"):
            async with bodies.read(request, MAX_TRANSACTION_SIZE) as body:
                return await trio.to_thread.run_sync(node.submit, WalletTransaction(body), limiter=writer)
        if (method, path) == ("POST", "/transactions/batch"):
            async with bodies.read(request, MAX_BATCH_SIZE) as body:
                batch = TransactionBatch(BATCH.load(body))
                if not batch.encoded:
                    raise errors.InvalidError("a batch needs a transaction")
                if len(batch.encoded) > MAX_BATCH_LENGTH:
                    raise errors.CapacityError(f"a batch holds at most {MAX_BATCH_LENGTH} transactions")
                return await trio.to_thread.run_sync(node.submit, batch, limiter=writer)
        route = find_route(method, path)
        if route.access is Access.QUERY:
            await be_current()
        if route.access is Access.QUERY and "X-Cbfs-Signature" not in request.headers:
            return node.query(route, path, None)
        async with bodies.read(request, MAX_QUERY_SIZE if route.access is Access.QUERY else MAX_BODY_SIZE) as body:
            signed = SignedRequest.from_http(method, path, request.headers, body)
            if route.access is Access.QUERY:
                return node.query(route, path, signed)
            return await trio.to_thread.run_sync(node.submit, signed, limiter=writer)

    async def handle(request: Request) -> Response:
        try:
            if directory and request.scope["path"] in replication.PATHS:
                return await answer_server(request, directory)
            return Response(await answer(request), media_type=_BINARY)
        except errors.CbfsError as error:
            headers = {RULING_HEADER: "1"} if isinstance(error, errors.NotNowError) else None
            return JSONResponse({"code": error.code, "message": str(error)}, _STATUSES.get(type(error), 400), headers)
        except ClientDisconnect:
            return Response(status_code=400)

    return Starlette(routes=[Route("/{path:path}", handle, methods=["GET", "POST"])])
