"""Turns HTTP requests into queries and log entries. Results are bincode, and errors are JSON."""

import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import IO

import trio
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route

from cbfs import errors
from cbfs.auth.delegation import DelegationCert
from cbfs.auth.envelope import SignedRequest
from cbfs.chain.custody import ReportShards
from cbfs.chain.https import RULING_HEADER
from cbfs.chain.records import LedgerInfo
from cbfs.chain.transaction import BATCH, MAX_TRANSACTION_SIZE, Transaction
from cbfs.codec import Format
from ledger import replication, rule_versions
from ledger.calls import Access
from ledger.http.admission import Bodies, Rates, check_declared_size, may_be_large
from ledger.log.entries import Payload, TransactionBatch, WalletTransaction
from ledger.node import LedgerNode
from ledger.routes import find_route
from ledger.rules import delegations
from ledger.rules.accounts import NoAccountError

_BINARY = "application/octet-stream"
_CHUNK_SIZE = 2**20
_MAX_REFRESHERS = 40
MAX_BATCH_SIZE = 2 * 2**20
MAX_BATCH_LENGTH = 4096

_STATUSES: dict[type[errors.CbfsError], int] = {
    errors.AuthError: 401,
    errors.NotFoundError: 404,
    errors.ConflictError: 409,
    errors.CapacityError: 413,
    errors.UnavailableError: 503,
}


def _is_shard_report(payload: Payload) -> bool:
    instruction = Transaction.decode(payload.encoded).instruction if isinstance(payload, WalletTransaction) else None
    return isinstance(instruction, ReportShards)


async def _chunks(file: IO[bytes]) -> AsyncIterator[bytes]:
    with file:
        file.seek(0)
        while chunk := await trio.to_thread.run_sync(file.read, _CHUNK_SIZE):
            yield chunk


def application(node: LedgerNode, directory: Path | None = None) -> Starlette:
    """Builds the ASGI app. Given the ledger's directory, it also serves `/replica/*` to the other servers."""
    writer, hasher, surveyor = (trio.CapacityLimiter(1) for _ in range(3))
    refreshers, reporting = trio.CapacityLimiter(_MAX_REFRESHERS), trio.Lock()
    # A transaction's sender is not known until it has been read, so those get a budget of their own.
    members_bodies, transaction_bodies = Bodies(), Bodies()
    rates = Rates()

    async def catch_up() -> None:
        if node.is_shared:
            await trio.to_thread.run_sync(node.refresh, limiter=refreshers)

    async def admit(check: Callable[[], None]) -> None:
        """Runs the check again after catching up, since the account may have been opened through another server."""
        try:
            check()
        except NoAccountError:
            await catch_up()
            check()

    def check_delegation(cert: DelegationCert) -> None:
        with node.reading() as context:
            delegations.check_delegation(context, cert)

    async def submit(payload: Payload) -> bytes:
        """Authenticates before queueing for the writer. Relays' shard reports share one place in that queue."""
        await admit(partial(node.authenticate, payload))
        async with reporting if _is_shard_report(payload) else nullcontext():
            return await trio.to_thread.run_sync(node.submit, payload, limiter=writer)

    async def answer_server(request: Request, home: Path) -> Response:
        replication.check_password(home, request.headers.get(replication.HEADER, ""))
        if request.scope["path"] == replication.FILES_PATH:
            return Response(replication.FILES.dump(replication.read_files(home)), media_type=_BINARY)
        await catch_up()
        if request.scope["path"] == replication.CHECKPOINT_PATH:
            file = tempfile.TemporaryFile(dir=home)  # noqa: SIM115
            await trio.to_thread.run_sync(node.write_checkpoint, file, limiter=hasher)
            return StreamingResponse(_chunks(file), media_type=_BINARY)
        last, state_hash = await trio.to_thread.run_sync(node.state_hash, limiter=hasher)
        rules = {"rules": last.rules, "newest_rules": rule_versions.NEWEST}
        return JSONResponse({"index": last.index, "height": node.height, "state_hash": str(state_hash), **rules})

    async def answer(request: Request) -> bytes:
        method, path = request.method, request.scope["path"]
        if (method, path) == ("GET", "/ras/info"):
            await catch_up()
            return Format[LedgerInfo](LedgerInfo).dump(node.info())
        if (method, path) == ("POST", "/transactions"):
            async with transaction_bodies.read(request, MAX_TRANSACTION_SIZE) as body:
                return await submit(WalletTransaction(body))
        if (method, path) == ("POST", "/transactions/batch"):
            async with transaction_bodies.read(request, MAX_BATCH_SIZE) as body:
                batch = TransactionBatch(BATCH.load(body))
                if not batch.encoded:
                    raise errors.InvalidError("a batch needs a transaction")
                if len(batch.encoded) > MAX_BATCH_LENGTH:
                    raise errors.CapacityError(f"a batch holds at most {MAX_BATCH_LENGTH} transactions")
                return await submit(batch)
        route = find_route(method, path)
        if route.access is Access.QUERY:
            await catch_up()
        if route.access is Access.QUERY and "X-Cbfs-Signature" not in request.headers:
            return node.query(route, path, None)
        check_declared_size(request, route.max_body_size)
        if may_be_large(request):
            cert = SignedRequest.from_http(method, path, request.headers, b"").signature.cert
            await admit(partial(check_delegation, cert))
        async with members_bodies.read(request, route.max_body_size) as body:
            signed = SignedRequest.from_http(method, path, request.headers, body)
            if route.access is not Access.QUERY:
                return await submit(signed)
            if route.is_background:
                return await trio.to_thread.run_sync(node.query, route, path, signed, limiter=surveyor)
            return node.query(route, path, signed)

    async def handle(request: Request) -> Response:
        if request.client:
            await rates.wait_for_turn(request.client.host)
        try:
            if directory and request.scope["path"] in replication.PATHS:
                return await answer_server(request, directory)
            return Response(await answer(request), media_type=_BINARY)
        except errors.CbfsError as error:
            headers = {RULING_HEADER: "1"} if isinstance(error, errors.NotNowError) else None
            status = next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 400)
            return JSONResponse({"code": error.code, "message": str(error)}, status, headers)
        except ClientDisconnect:
            return Response(status_code=400)

    return Starlette(routes=[Route("/{path:path}", handle, methods=["GET", "POST"])])
