"""HTTPS to a ledger server whose certificate is pinned. No certificate authority is trusted.

This uses httpcore, the layer under httpx. Importing httpx also loads its own command line, which every `cbfs`
command would wait for.
"""

import functools
import hashlib
import json
import math
import socket
import ssl
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping, Sequence
from contextlib import aclosing, asynccontextmanager
from http import HTTPStatus
from typing import IO

import httpcore
import trio

from cbfs.errors import AuthError, CbfsError, UnavailableError, from_code
from cbfs.immutable import immutable
from cbfs.transport.endpoint import Endpoint, Fingerprint
from cbfs.transport.progress import Stall

Locator = Callable[[], Sequence[Endpoint]]
"""Gives the ledger's servers. It is asked at each request, because an embedded ledger can change port."""

RULING_HEADER = "x-cbfs-ruling"
"""Marks a 503 that comes from the ledger's rules and not from a failing server. Every server would give it."""

REQUEST_TIMEOUT = 10.0
"""How long a request may go without progress, in either direction."""
MAX_ANSWER_SIZE = 64 * 2**20
_KEEP_ALIVE = 60.0
_DOWNLOAD_TIMEOUT = 600.0
_CONNECT_TIMEOUT = 4.0
# We cannot see the progress of bytes in the kernel's send buffer, so it is kept small and given time to drain slowly.
_CHUNK_SIZE = 256 * 1024
_SLOWEST_RATE = 16_000
_SOCKET_OPTIONS = [(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _CHUNK_SIZE)]
_FAILURES = (
    httpcore.NetworkError,
    httpcore.ProtocolError,
    httpcore.TimeoutException,
    ssl.SSLError,
    trio.BrokenResourceError,
)


@immutable
class _Answer:
    status: int
    is_ruling: bool
    content: bytes


class _OversizedAnswerError(Exception):
    pass


@functools.cache
def _pinned_context(fingerprint: Fingerprint) -> ssl.SSLContext:
    class PinnedConnection(ssl.SSLObject):
        def do_handshake(self) -> None:
            super().do_handshake()
            if hashlib.sha256(self.getpeercert(binary_form=True) or b"").digest() != fingerprint:
                raise AuthError("the ledger's certificate is not the pinned one")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    context.sslobject_class = PinnedConnection
    return context


class PinnedHttps:
    def __init__(self, locate: Locator) -> None:
        self._locate = locate
        self._failed_at: dict[Endpoint, float] = {}
        self._pools: dict[Fingerprint, httpcore.AsyncConnectionPool] = {}

    @classmethod
    @asynccontextmanager
    async def open(cls, locate: Locator) -> AsyncIterator["PinnedHttps"]:
        self = cls(locate)
        try:
            yield self
        finally:
            with trio.move_on_after(1, shield=True):
                for pool in self._pools.values():
                    await pool.aclose()

    async def send(self, method: str, path: str, headers: Mapping[str, str], body: bytes) -> bytes:
        """Returns the body of a successful answer, or raises the error that the ledger named.

        A server that fails is skipped, and is tried last from then on.
        """
        problems, may_be_applied, wrong_certificates = [], False, []
        for endpoint in sorted(self._locate(), key=lambda each: self._failed_at.get(each, -math.inf)):
            try:
                response = await self._exchange(endpoint, method, path, headers, body)
                if response.status < HTTPStatus.INTERNAL_SERVER_ERROR or response.is_ruling:
                    break
                problems.append(f"{endpoint.address}: {_error_in(response)}")
                may_be_applied = True
            except (trio.TooSlowError, _OversizedAnswerError, *_FAILURES) as error:
                problems.append(_problem(endpoint, error))
                may_be_applied |= not isinstance(error, httpcore.ConnectError | httpcore.ConnectTimeout)
            except AuthError as error:
                # Something else may have the address of a server that is gone. It was sent nothing.
                problems.append(_problem(endpoint, error))
                wrong_certificates.append(error)
            self._failed_at[endpoint] = trio.current_time()
        else:
            if wrong_certificates and len(wrong_certificates) == len(problems):
                raise wrong_certificates[0]
            raise UnavailableError(f"the ledger is unreachable ({'; '.join(problems)})")
        if response.status == HTTPStatus.OK:
            return response.content
        if may_be_applied and method != "GET":
            # It may be refused only because the server that failed had applied it.
            raise UnavailableError(
                f"a ledger server failed amid a request, which may have been applied ({'; '.join(problems)})"
            )
        raise _error_in(response)

    async def _exchange(
        self, endpoint: Endpoint, method: str, path: str, headers: Mapping[str, str], body: bytes
    ) -> _Answer:
        stall = Stall(REQUEST_TIMEOUT + min(len(body), 2 * _CHUNK_SIZE) / _SLOWEST_RATE)

        async def chunks() -> AsyncGenerator[bytes]:
            for start in range(0, len(body), _CHUNK_SIZE):
                yield body[start : start + _CHUNK_SIZE]
                stall.restart()

        is_large = len(body) > _CHUNK_SIZE
        with stall.scope:
            async with (
                aclosing(chunks()) as content,
                self._pool(endpoint.fingerprint).stream(
                    method,
                    f"https://{endpoint.address}{path}",
                    headers=[*headers.items(), *([("Content-Length", str(len(body)))] if is_large else [])],
                    content=content if is_large else body,
                    extensions={"timeout": {"connect": self._connect_timeout(endpoint)}},
                ) as response,
            ):
                stall.restart()
                return await _read_answer(response, stall)
        raise trio.TooSlowError

    def _connect_timeout(self, endpoint: Endpoint) -> float:
        """A server that has failed is the last to be asked, so no other waits while it is given longer."""
        return _CONNECT_TIMEOUT * (2 if endpoint in self._failed_at else 1)

    async def download(self, endpoint: Endpoint, path: str, headers: Mapping[str, str], file: IO[bytes]) -> None:
        """For an answer that is too large for memory, and may be slow to begin."""
        pool, url = self._pool(endpoint.fingerprint), f"https://{endpoint.address}{path}"
        timeouts = {"timeout": {"connect": REQUEST_TIMEOUT, "read": _DOWNLOAD_TIMEOUT}}
        try:
            async with pool.stream("GET", url, headers=list(headers.items()), extensions=timeouts) as response:
                if response.status != HTTPStatus.OK:
                    raise _error_in(await _read_answer(response, Stall(math.inf)))
                async for chunk in response.aiter_stream():
                    file.write(chunk)
        except (_OversizedAnswerError, *_FAILURES) as error:
            raise UnavailableError(_problem(endpoint, error)) from None

    def _pool(self, fingerprint: Fingerprint) -> httpcore.AsyncConnectionPool:
        if fingerprint not in self._pools:
            self._pools[fingerprint] = httpcore.AsyncConnectionPool(
                _pinned_context(fingerprint),
                max_connections=16,
                keepalive_expiry=_KEEP_ALIVE,
                socket_options=_SOCKET_OPTIONS,
            )
        return self._pools[fingerprint]


def _problem(endpoint: Endpoint, error: Exception) -> str:
    if isinstance(error, trio.TooSlowError | httpcore.TimeoutException):
        return f"{endpoint.address} did not answer in time"
    return f"{endpoint.address}: {str(error) or 'the connection was lost'}"


async def _read_answer(response: httpcore.Response, stall: Stall) -> _Answer:
    content = bytearray()
    async for chunk in response.aiter_stream():
        content += chunk
        stall.advance(len(chunk))
        if len(content) > MAX_ANSWER_SIZE:
            raise _OversizedAnswerError(f"its answer is larger than {MAX_ANSWER_SIZE} bytes")
    is_ruling = any(name.lower() == RULING_HEADER.encode() for name, _ in response.headers)
    return _Answer(response.status, is_ruling, bytes(content))


def _error_in(response: _Answer) -> CbfsError:
    try:
        refusal = json.loads(response.content)
        return from_code(str(refusal["code"]), str(refusal["message"]))
    except (ValueError, KeyError, TypeError, RecursionError):
        return UnavailableError(f"the ledger answered with HTTP status {response.status}")
