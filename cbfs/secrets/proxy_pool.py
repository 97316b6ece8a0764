"""Connections to proxies, and what recent calls have shown of each."""

import random
from collections.abc import Iterable
from contextlib import suppress
from typing import TypeVar

import trio

from cbfs.chain.secrets.committees import Proxy, ProxyId, ProxyStatus
from cbfs.errors import CbfsError, DecodeError, from_code
from cbfs.secrets.proxy_protocol import REPLY, REQUEST, Done, Health, Refusal, Request, Vitals
from cbfs.tasks import task_group
from cbfs.transport.client import Channel

R = TypeVar("R")
SILENCE_TIMEOUT = 10.0
"""How long a proxy may give no sign of life before it is taken for dead. A busy machine stalls for seconds."""

_ANSWER_TIMEOUT = 60.0
"""The timeout for a proxy that is alive. Its answer is small, and it waits only for the ledger and its own disk."""

_MAX_REASON_LENGTH = 200
_FAILURE_PENALTY = 60.0
_LATENCY_STEP = 0.025


class ProxyPool:
    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._channels: dict[ProxyId, Channel] = {}
        self._latencies: dict[ProxyId, float] = {}
        self._failed_at: dict[ProxyId, float] = {}

    def _channel(self, proxy: Proxy) -> Channel:
        channel = self._channels.get(proxy.proxy_id)
        if channel is None or channel.endpoint != proxy.endpoint:
            if channel:
                channel.close()
            channel = self._channels[proxy.proxy_id] = Channel(self._nursery, proxy.endpoint)
        return channel

    async def call(self, proxy: Proxy, request: Request, kind: type[R], timeout: float = SILENCE_TIMEOUT) -> R:
        started, channel = trio.current_time(), self._channel(proxy)
        reply = REPLY.load(await channel.call(REQUEST.dump(request), timeout=_ANSWER_TIMEOUT, connect_timeout=timeout))
        took = trio.current_time() - started
        self._latencies[proxy.proxy_id] = min(took, self._latencies.get(proxy.proxy_id, took))
        if isinstance(reply, Refusal):
            raise from_code(reply.code, "".join(filter(str.isprintable, reply.message[:_MAX_REASON_LENGTH])))
        if not isinstance(reply, kind):
            raise DecodeError("it answered another kind of call")
        return reply

    async def tell_all(self, proxies: Iterable[Proxy], request: Request, timeout: float = SILENCE_TIMEOUT) -> None:
        """Sends a notice, ignoring failures. A proxy that misses it finds out at its next poll of the ledger."""

        async def tell(proxy: Proxy) -> None:
            with suppress(CbfsError):
                await self.call(proxy, request, Done, timeout)

        async with task_group() as nursery:
            for proxy in proxies:
                nursery.start_soon(tell, proxy)

    async def answering(self, proxies: Iterable[Proxy], timeout: float = SILENCE_TIMEOUT) -> dict[Proxy, Vitals]:
        found = {}

        async def ask(proxy: Proxy) -> None:
            with suppress(CbfsError):
                found[proxy] = await self.call(proxy, Health(), Vitals, timeout)

        async with task_group() as nursery:
            for proxy in proxies:
                nursery.start_soon(ask, proxy)
        return found

    def note_failure(self, proxy_id: ProxyId) -> None:
        self._failed_at[proxy_id] = trio.current_time()

    def best_first(self, proxies: Iterable[Proxy]) -> list[Proxy]:
        """Sorts by latency, with ties broken at random. Suspended and recently failed proxies come last."""

        def rank(proxy: Proxy) -> tuple[bool, bool, float, float]:
            has_failed = self._failed_at.get(proxy.proxy_id, -float("inf")) + _FAILURE_PENALTY > trio.current_time()
            distance = self._latencies.get(proxy.proxy_id, 0) // _LATENCY_STEP
            return proxy.status is ProxyStatus.SUSPENDED, has_failed, distance, random.random()

        return sorted(proxies, key=rank)
