"""HTTPS to a ledger server whose certificate is pinned. No certificate authority is trusted."""

import functools
import hashlib
import ssl
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager

import httpx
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
        self._transports: dict[Fingerprint, httpx.AsyncHTTPTransport] = {}

    @classmethod
    @asynccontextmanager
    async def open(cls, locate: Locator) -> AsyncIterator["PinnedHttps"]:
        self = cls(locate)
        try:
            yield self
        finally:
            with trio.move_on_after(1, shield=True):
                for transport in self._transports.values():
                    await transport.aclose()

    async def send(self, method: str, path: str, headers: Mapping[str, str], body: bytes) -> bytes:
        """Returns the body of a successful answer, or raises the error that the ledger named."""
        problems = []
        for endpoint in self._locate():
            request = httpx.Request(method, f"https://{endpoint.address}{path}", headers=headers, content=body)
            try:
                with trio.fail_after(REQUEST_TIMEOUT + len(body) * _SECONDS_PER_BODY_BYTE):
                    response = await self._transport(endpoint.fingerprint).handle_async_request(request)
                    await response.aread()
            except trio.TooSlowError:
                problems.append(f"{endpoint.address} did not answer in time")
            except (httpx.TransportError, ssl.SSLError, trio.BrokenResourceError) as error:
                problems.append(f"{endpoint.address}: {str(error) or 'the connection was lost'}")
            else:
                return _content(response)
        raise UnavailableError(f"the ledger is unreachable ({'; '.join(problems)})")

    def _transport(self, fingerprint: Fingerprint) -> httpx.AsyncHTTPTransport:
        if fingerprint not in self._transports:
            self._transports[fingerprint] = httpx.AsyncHTTPTransport(
                verify=_pinned_context(fingerprint),
                trust_env=False,
                limits=httpx.Limits(max_connections=16, keepalive_expiry=_KEEP_ALIVE),
            )
        return self._transports[fingerprint]


def _content(response: httpx.Response) -> bytes:
    if response.is_success:
        return response.content
    try:
        refusal = response.json()
        error = from_code(str(refusal["code"]), str(refusal["message"]))
    except (ValueError, KeyError, TypeError):
        error = UnavailableError(f"the ledger answered with HTTP status {response.status_code}")
    raise error
