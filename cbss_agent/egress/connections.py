"""Opens connections only to addresses that an `AddressGuard` has allowed."""

from collections.abc import Iterable

import httpcore
import trio

from cbfs.errors import AuthError, UnavailableError
from cbfs.retry import Backoff
from cbss_agent.egress.addresses import AddressGuard

_CONNECT_TIMEOUT, _LAST_CONNECT_TIMEOUT = 10.0, 60.0
"""Only a try that has another after it gives up early. The job's wall time bounds them all."""

_BACKOFF = Backoff(0.25, 4.0)


class GuardedNetwork(httpcore.AsyncNetworkBackend):
    """httpcore goes on using the host's name for TLS. Retries are made here, where nothing has been sent yet."""

    def __init__(self, guard: AddressGuard, retries: int) -> None:
        self._guard, self._retries = guard, retries

    async def connect_tcp(
        self,
        host: str,
        port: int,
        timeout: float | None = None,
        local_address: str | None = None,
        socket_options: Iterable[httpcore.SOCKET_OPTION] | None = None,
    ) -> httpcore.AsyncNetworkStream:
        network: httpcore.AsyncNetworkBackend = httpcore.TrioBackend()
        addresses: list[str] = []
        cause, delays = "", _BACKOFF.delays()
        for attempt in range(self._retries + 1):
            if attempt:
                await trio.sleep(next(delays))
            try:
                addresses = addresses or await self._resolve(host, port)
            except OSError as error:
                cause = error.strerror or "its name was not found"
            for address in addresses:
                is_last = (attempt, address) == (self._retries, addresses[-1])
                limit = _LAST_CONNECT_TIMEOUT if is_last else _CONNECT_TIMEOUT
                try:
                    return await network.connect_tcp(address, port, limit)
                except (httpcore.ConnectError, httpcore.ConnectTimeout):
                    cause = f"nothing answers on port {port}"
        raise UnavailableError(f"cannot connect to {host}: {cause}")

    async def _resolve(self, host: str, port: int) -> list[str]:
        found = await trio.socket.getaddrinfo(host, port, type=trio.socket.SOCK_STREAM)
        permitted, refusal = [], "it has no address"
        for address in dict.fromkeys(str(entry[4][0]) for entry in found):
            try:
                self._guard.check(address)
                permitted.append(address)
            except AuthError as error:
                refusal = str(error)
        if not permitted:
            raise AuthError(f"a job cannot reach {host}: {refusal}")
        return permitted
