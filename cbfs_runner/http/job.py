"""An HTTP task from its first request to its result."""

import logging
import ssl
from collections.abc import Mapping
from contextvars import ContextVar
from functools import cache
from typing import Any

import httpcore
import trio

from cbfs.chain.jobs.specs import HttpTask
from cbfs.errors import AuthError, CbfsError, UnavailableError
from cbfs_runner.http.request import Request, first_request, redirected
from cbfs_runner.http.response import read_result
from cbss_agent.egress.addresses import AddressGuard
from cbss_agent.egress.connections import GuardedNetwork
from cbss_agent.egress.hosts import check_host_pattern
from cbss_agent.placeholders.redaction import Redactor
from cbss_agent.release.granted import Granted

__all__ = ["MAX_REDIRECTS", "check_host_pattern", "perform"]

MAX_REDIRECTS = 10
_REDIRECTS = (301, 302, 303, 307, 308)

_holding_values = ContextVar("holding_values", default=False)


def _name_the_event_only(record: logging.LogRecord) -> bool:
    """httpcore logs headers, and pieces of a bad response that may hold a fragment of a secret."""
    if _holding_values.get():
        record.msg, record.args = record.getMessage().partition(" ")[0], ()
    return True


for _name in ("httpcore.connection", "httpcore.http11"):
    logging.getLogger(_name).addFilter(_name_the_event_only)


async def perform(
    task: HttpTask,
    secrets: Mapping[str, Granted],
    guard: AddressGuard,
    *,
    max_bytes: int,
    retries: int = 0,
    ssl_context: ssl.SSLContext | None = None,
) -> dict[str, Any]:
    """Any status is a result. `max_bytes` bounds the body as it is sent, decompressed and masked."""
    redactor = Redactor({key: granted.value for key, granted in secrets.items()})
    network = GuardedNetwork(guard, retries)
    token = _holding_values.set(bool(secrets))
    try:
        request = first_request(task, secrets)
        for _ in range(MAX_REDIRECTS + 1):
            outcome = await _exchange(request, network, ssl_context, redactor, max_bytes)
            if isinstance(outcome, dict):
                return outcome
            request = redirected(request, *outcome, secrets)
        raise CbfsError(f"the request was redirected more than {MAX_REDIRECTS} times")
    except CbfsError as error:
        failure = type(error)(redactor.text(str(error), any_case=True))
    finally:
        _holding_values.reset(token)
    # Raised out here, it has no cause or context that a traceback could print.
    raise failure


async def _exchange(
    request: Request, network: GuardedNetwork, context: ssl.SSLContext | None, redactor: Redactor, max_bytes: int
) -> dict[str, Any] | tuple[int, bytes]:
    """The result, or the status and location of a redirect."""
    origin = request.origin
    url = httpcore.URL(scheme=origin.scheme, host=origin.host.strip("[]"), port=origin.port, target=request.target)
    if context is None and origin.scheme == "https":
        context = await trio.to_thread.run_sync(_default_context)
    try:
        async with (
            httpcore.AsyncConnectionPool(ssl_context=context, network_backend=network) as pool,
            pool.stream(request.method, url, headers=request.headers, content=request.body) as response,
        ):
            location = next((value for name, value in response.headers if name.lower() == b"location"), None)
            if response.status in _REDIRECTS and location is not None:
                return response.status, location
            return await read_result(response, redactor, max_bytes)
    except httpcore.ConnectError as error:
        raise _handshake_failure(error, origin.authority) from None
    except httpcore.ProtocolError:
        raise UnavailableError(f"the response from {origin.authority} is cut short, or is not HTTP") from None
    except (httpcore.NetworkError, httpcore.TimeoutException, OSError):
        raise UnavailableError(f"the connection to {origin.authority} broke") from None


def _handshake_failure(error: BaseException, authority: str) -> CbfsError:
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return AuthError(f"the certificate of {authority} was refused: {cause.verify_message}")
        cause = cause.__cause__ or cause.__context__
    return UnavailableError(f"the TLS handshake with {authority} failed")


@cache
def _default_context() -> ssl.SSLContext:
    return httpcore.default_ssl_context()
