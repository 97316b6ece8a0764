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
PATIENCE = 10.0
"""How long a proxy may give no sign of life before it is taken for dead. A busy machine stalls for seconds."""

LONGEST_ANSWER = 60.0
"""For one that is alive. Its answer is small, and it waits for nothing but the ledger and its own disk."""

_LONGEST_REASON = 200
_GRUDGE = 60.0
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

    async def call(self, proxy: Proxy, request: Request, kind: type[R], patience: float = PATIENCE) -> R:
        started, channel = trio.current_time(), self._channel(proxy)
        reply = REPLY.load(await channel.call(REQUEST.dump(request), timeout=LONGEST_ANSWER, connect_timeout=patience))
        took = trio.current_time() - started
        self._latencies[proxy.proxy_id] = min(took, self._latencies.get(proxy.proxy_id, took))
        if isinstance(reply, Refusal):
            raise from_code(reply.code, "".join(filter(str.isprintable, reply.message[:_LONGEST_REASON])))
        if not isinstance(reply, kind):
            raise DecodeError("it answered another kind of call")
        return reply

    async def tell_all(self, proxies: Iterable[Proxy], request: Request, patience: float = PATIENCE) -> None:
        """Whoever does not hear it finds out from the ledger a little later."""

        async def tell(proxy: Proxy) -> None:
            with suppress(CbfsError):
                await self.call(proxy, request, Done, patience)

        async with task_group() as nursery:
            for proxy in proxies:
                nursery.start_soon(tell, proxy)

    async def answering(self, proxies: Iterable[Proxy], patience: float = PATIENCE) -> dict[Proxy, Vitals]:
        found = {}

        async def ask(proxy: Proxy) -> None:
            with suppress(CbfsError):
                found[proxy] = await self.call(proxy, Health(), Vitals, patience)

        async with task_group() as nursery:
            for proxy in proxies:
                nursery.start_soon(ask, proxy)
        return found

    def note_failure(self, proxy_id: ProxyId) -> None:
        self._failed_at[proxy_id] = trio.current_time()

    def best_first(self, proxies: Iterable[Proxy]) -> list[Proxy]:
        """The nearest, with ties drawn by lot. The suspended, and those that failed lately, come last."""

        def rank(proxy: Proxy) -> tuple[bool, bool, float, float]:
            has_failed = self._failed_at.get(proxy.proxy_id, -float("inf")) + _GRUDGE > trio.current_time()
            distance = self._latencies.get(proxy.proxy_id, 0) // _LATENCY_STEP
            return proxy.status is ProxyStatus.SUSPENDED, has_failed, distance, random.random()

        return sorted(proxies, key=rank)
