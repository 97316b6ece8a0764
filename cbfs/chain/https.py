"""HTTPS to a ledger server whose certificate is pinned. No certificate authority is trusted.

This uses httpcore, the layer under httpx. Importing httpx also loads its own command line, which every `cbfs`
command would wait for.
"""

import functools
import hashlib
import json
import math
import ssl
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from http import HTTPStatus
from typing import IO

import httpcore
import trio

from cbfs.errors import AuthError, CbfsError, UnavailableError, from_code
from cbfs.transport.endpoint import Endpoint, Fingerprint

Locator = Callable[[], Sequence[Endpoint]]
"""Gives the ledger's servers. It is asked at each request, because an embedded ledger can change port."""

RULING_HEADER = "x-cbfs-ruling"
"""Marks a 503 that is the rules' answer, which every other server would give too."""

REQUEST_TIMEOUT = 10.0
_SECONDS_PER_BODY_BYTE = 1 / 50_000
_KEEP_ALIVE = 60.0
_DOWNLOAD_PATIENCE = 600.0
_TIMEOUTS = {"timeout": {"connect": 4.0}}
_FAILURES = (
    httpcore.NetworkError,
    httpcore.ProtocolError,
    httpcore.TimeoutException,
    ssl.SSLError,
    trio.BrokenResourceError,
)


def time_allowed(body_size: int) -> float:
    return REQUEST_TIMEOUT + body_size * _SECONDS_PER_BODY_BYTE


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

        A server that fails is passed over, and is the last to be asked from then on.
        """
        problems, may_have_landed, impostors = [], False, []
        for endpoint in sorted(self._locate(), key=lambda each: self._failed_at.get(each, -math.inf)):
            pool, url = self._pool(endpoint.fingerprint), f"https://{endpoint.address}{path}"
            try:
                with trio.fail_after(time_allowed(len(body))):
                    response = await pool.request(
                        method, url, headers=list(headers.items()), content=body, extensions=_TIMEOUTS
                    )
                if response.status < HTTPStatus.INTERNAL_SERVER_ERROR or _is_ruling(response):
                    break
                problems.append(f"{endpoint.address}: {_refusal(response)}")
                may_have_landed = True
            except (trio.TooSlowError, *_FAILURES) as error:
                problems.append(_problem(endpoint, error))
                may_have_landed |= not isinstance(error, httpcore.ConnectError | httpcore.ConnectTimeout)
            except AuthError as error:
                # Something else may have the address of a server that is gone. It was sent nothing.
                problems.append(_problem(endpoint, error))
                impostors.append(error)
            self._failed_at[endpoint] = trio.current_time()
        else:
            if impostors and len(impostors) == len(problems):
                raise impostors[0]
            raise UnavailableError(f"the ledger is unreachable ({'; '.join(problems)})")
        if response.status == HTTPStatus.OK:
            return response.content
        if may_have_landed and method != "GET":
            # It may be refused only because the server that failed had applied it.
            raise UnavailableError(
                f"a ledger server failed amid a request, which may have been applied ({'; '.join(problems)})"
            )
        raise _refusal(response)

    async def download(self, endpoint: Endpoint, path: str, headers: Mapping[str, str], file: IO[bytes]) -> None:
        """For an answer that is too large for memory, and may be slow to begin."""
        pool, url = self._pool(endpoint.fingerprint), f"https://{endpoint.address}{path}"
        timeouts = {"timeout": {**_TIMEOUTS["timeout"], "read": _DOWNLOAD_PATIENCE}}
        try:
            async with pool.stream("GET", url, headers=list(headers.items()), extensions=timeouts) as response:
                if response.status != HTTPStatus.OK:
                    await response.aread()
                    raise _refusal(response)
                async for chunk in response.aiter_stream():
                    file.write(chunk)
        except _FAILURES as error:
            raise UnavailableError(_problem(endpoint, error)) from None

    def _pool(self, fingerprint: Fingerprint) -> httpcore.AsyncConnectionPool:
        if fingerprint not in self._pools:
            self._pools[fingerprint] = httpcore.AsyncConnectionPool(
                _pinned_context(fingerprint), max_connections=16, keepalive_expiry=_KEEP_ALIVE
            )
        return self._pools[fingerprint]


def _problem(endpoint: Endpoint, error: Exception) -> str:
    if isinstance(error, trio.TooSlowError | httpcore.TimeoutException):
        return f"{endpoint.address} did not answer in time"
    return f"{endpoint.address}: {str(error) or 'the connection was lost'}"


def _is_ruling(response: httpcore.Response) -> bool:
    return any(name.lower() == RULING_HEADER.encode() for name, _ in response.headers)


def _refusal(response: httpcore.Response) -> CbfsError:
    try:
        refusal = json.loads(response.content)
        return from_code(str(refusal["code"]), str(refusal["message"]))
    except (ValueError, KeyError, TypeError, RecursionError):
        return UnavailableError(f"the ledger answered with HTTP status {response.status}")
