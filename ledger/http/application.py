"""Turns HTTP requests into queries and log entries. Answers are bincode; refusals are JSON."""

import trio
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from cbfs import errors
from cbfs.auth.envelope import SignedRequest
from cbfs.chain.records import LedgerInfo
from cbfs.chain.transaction import BATCH, MAX_TRANSACTION_SIZE
from cbfs.codec import Format
from ledger.calls import Access
from ledger.log.entries import TransactionBatch, WalletTransaction
from ledger.node import LedgerNode
from ledger.routes import find_route

MAX_BODY_SIZE = 16 * 2**20
MAX_BATCH_SIZE = 2 * 2**20

_STATUSES: dict[type[errors.CbfsError], int] = {
    errors.AuthError: 401,
    errors.NotFoundError: 404,
    errors.ConflictError: 409,
    errors.CapacityError: 413,
    errors.UnavailableError: 503,
}


async def _read_body(request: Request, limit: int) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise errors.CapacityError(f"the request's body is larger than {limit} bytes")
    return bytes(body)


def application(node: LedgerNode) -> Starlette:
    writer = trio.CapacityLimiter(1)

    async def answer(request: Request) -> bytes:
        method, path = request.method, request.scope["path"]
        if (method, path) == ("GET", "/ras/info"):
            return Format[LedgerInfo](LedgerInfo).dump(node.info())
        if (method, path) == ("POST", "/transactions"):
            transaction = WalletTransaction(await _read_body(request, MAX_TRANSACTION_SIZE))
            return await trio.to_thread.run_sync(node.submit, transaction, limiter=writer)
        if (method, path) == ("POST", "/transactions/batch"):
            batch = TransactionBatch(BATCH.load(await _read_body(request, MAX_BATCH_SIZE)))
            if not batch.encoded:
                raise errors.InvalidError("a batch needs a transaction")
            return await trio.to_thread.run_sync(node.submit, batch, limiter=writer)
        route = find_route(method, path)
        if route.access is Access.QUERY and "X-Cbfs-Signature" not in request.headers:
            return node.query(route, path, None)
        signed = SignedRequest.from_http(method, path, request.headers, await _read_body(request, MAX_BODY_SIZE))
        if route.access is Access.QUERY:
            return node.query(route, path, signed)
        return await trio.to_thread.run_sync(node.submit, signed, limiter=writer)

    async def handle(request: Request) -> Response:
        try:
            return Response(await answer(request), media_type="application/octet-stream")
        except errors.CbfsError as error:
            return JSONResponse({"code": error.code, "message": str(error)}, _STATUSES.get(type(error), 400))
        except ClientDisconnect:
            return Response(status_code=400)

    return Starlette(routes=[Route("/{path:path}", handle, methods=["GET", "POST"])])
