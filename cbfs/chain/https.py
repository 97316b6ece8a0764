"""HTTPS to a ledger server whose certificate is pinned. No certificate authority is trusted.

This uses httpcore, the layer under httpx. Importing httpx also loads its own command line, which every `cbfs`
command would wait for.
"""

import functools
import hashlib
import json
import ssl
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from http import HTTPStatus

import httpcore
import trio

from cbfs.errors import AuthError, UnavailableError, from_code
from cbfs.transport.endpoint import Endpoint, Fingerprint

Locator = Callable[[], Sequence[Endpoint]]
"""Gives the ledger's servers. It is asked at each request, because an embedded ledger can change port."""

REQUEST_TIMEOUT = 10.0
_SECONDS_PER_BODY_BYTE = 1 / 50_000
_KEEP_ALIVE = 60.0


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
        """Returns the body of a successful answer, or raises the error that the ledger named."""
        problems = []
        for endpoint in self._locate():
            pool, url = self._pool(endpoint.fingerprint), f"https://{endpoint.address}{path}"
            try:
                with trio.fail_after(REQUEST_TIMEOUT + len(body) * _SECONDS_PER_BODY_BYTE):
                    response = await pool.request(method, url, headers=list(headers.items()), content=body)
            except trio.TooSlowError:
                problems.append(f"{endpoint.address} did not answer in time")
            except (httpcore.NetworkError, httpcore.ProtocolError, ssl.SSLError, trio.BrokenResourceError) as error:
                problems.append(f"{endpoint.address}: {str(error) or 'the connection was lost'}")
            else:
                return _content(response)
        raise UnavailableError(f"the ledger is unreachable ({'; '.join(problems)})")

    def _pool(self, fingerprint: Fingerprint) -> httpcore.AsyncConnectionPool:
        if fingerprint not in self._pools:
            self._pools[fingerprint] = httpcore.AsyncConnectionPool(
                _pinned_context(fingerprint), max_connections=16, keepalive_expiry=_KEEP_ALIVE
            )
        return self._pools[fingerprint]


def _content(response: httpcore.Response) -> bytes:
    if response.status == HTTPStatus.OK:
        return response.content
    try:
        refusal = json.loads(response.content)
        error = from_code(str(refusal["code"]), str(refusal["message"]))
    except (ValueError, KeyError, TypeError):
        error = UnavailableError(f"the ledger answered with HTTP status {response.status}")
    raise error
