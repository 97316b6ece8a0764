"""Collects a threshold of valid partial signatures, despite proxies that are dead, slow or faulty."""

import trio

from cbfs import tags
from cbfs.chain.secrets.committees import Committee, Proxy, ProxyId
from cbfs.chain.secrets.releases import Served
from cbfs.chain.signed import Signed
from cbfs.codec import decode
from cbfs.crypto.threshold import ibe, sharing
from cbfs.crypto.threshold.hpke import HpkeSecret
from cbfs.crypto.threshold.points import G1Bytes
from cbfs.errors import AuthError, CapacityError, CbfsError, DecodeError, NotFoundError, UnavailableError
from cbfs.secrets.proxy_pool import ProxyPool
from cbfs.secrets.proxy_protocol import PartialSign, SealedPartial
from cbfs.tasks import background_tasks

_HEDGE_AFTER = 0.25


class PartialCollector:
    """Asks a threshold of proxies at once, a spare for each that fails, and all the rest if any is slow."""

    def __init__(
        self, pool: ProxyPool, request: Signed, reply_key: HpkeSecret, committee: Committee, base_aad: bytes
    ) -> None:
        self.partials: dict[int, G1Bytes] = {}
        self.wrong_responses: dict[ProxyId, Signed] = {}
        self.silent: set[ProxyId] = set()
        self._pool = pool
        self._request = request
        self._reply_key = reply_key
        self._committee = committee
        self._identity = ibe.identity(base_aad)
        self._failures: dict[Proxy, CbfsError] = {}
        self._waiting: set[Proxy] = set()
        self._changed = trio.Event()

    async def run(self, proxies: tuple[Proxy, ...]) -> None:
        queue, needed, started = self._pool.best_first(proxies), self._committee.threshold, trio.current_time()
        async with background_tasks() as nursery:
            while len(self.partials) < needed and (queue or self._waiting):
                is_late = trio.current_time() >= started + _HEDGE_AFTER
                while queue and (is_late or len(self.partials) + len(self._waiting) < needed):
                    self._waiting.add(proxy := queue.pop(0))
                    nursery.start_soon(self._ask, proxy)
                self._changed = trio.Event()
                with trio.move_on_at(started + _HEDGE_AFTER if queue else float("inf")):
                    await self._changed.wait()
        for proxy in self._waiting:
            self._pool.note_failure(proxy.proxy_id)
        if len(self.partials) < needed:
            raise self._explain()

    async def _ask(self, proxy: Proxy) -> None:
        try:
            await self._take(proxy, await self._pool.call(proxy, PartialSign(self._request), SealedPartial))
        except CbfsError as error:
            self._failures[proxy] = error.detached()
            self._pool.note_failure(proxy.proxy_id)
            if isinstance(error, UnavailableError | DecodeError) and proxy.proxy_id not in self.wrong_responses:
                self.silent.add(proxy.proxy_id)
        self._waiting.remove(proxy)
        self._changed.set()

    async def _take(self, proxy: Proxy, reply: SealedPartial) -> None:
        committee = self._committee
        signed = decode(Signed, self._reply_key.open(reply.sealed, tags.PARTIAL_SIGN_HPKE))
        served, index = decode(Served, signed.body), committee.index_of(proxy.proxy_id)
        expected = (self._request.hash(tags.RELEASE_REQUEST), proxy.proxy_id, committee.ceremony_id)
        is_authentic = signed.signer(tags.PARTIAL_SIGN_RESPONSE) == proxy.operator
        if not is_authentic or (served.request_hash, served.proxy_id, served.ceremony_id) != expected:
            raise DecodeError("its answer is not signed for this request")
        # A pairing releases the GIL, so answers that arrive together are checked in parallel.
        partial = {index: served.signature}
        if await trio.to_thread.run_sync(sharing.failing_partials, partial, self._identity, committee.commitments):
            self.wrong_responses[proxy.proxy_id] = signed
            raise DecodeError("its partial signature is wrong")
        self.partials[index] = served.signature

    def _explain(self) -> CbfsError:
        needed, size = self._committee.threshold, len(self._committee.members)
        for kind in (AuthError, NotFoundError, CapacityError):
            # One proxy's refusal may be a lie. It is believed once more refuse than the committee can spare.
            refusals = [error for error in self._failures.values() if isinstance(error, kind)]
            if len(refusals) > size - needed:
                return kind(f"the proxies refused: {refusals[0]}")
        causes = "; ".join(f"{proxy.proxy_id.short}: {error}" for proxy, error in list(self._failures.items())[:3])
        summary = f"only {len(self.partials)} of the {needed} proxies needed gave a partial signature"
        return UnavailableError(f"{summary} ({causes}); see `cbfs proxy status`")
