"""Checks a runner's release request, and answers it with a partial signature."""

from collections import deque

import trio
from py_arkworks_bls12381 import G1Point, Scalar

from cbfs import tags
from cbfs.chain.secrets.committees import Committee
from cbfs.chain.secrets.records import Ciphertext
from cbfs.chain.secrets.release_context import ReleaseContext
from cbfs.chain.secrets.releases import Excuse, ReleaseRequest, authentic_request
from cbfs.chain.signed import Signed
from cbfs.codec import encode
from cbfs.crypto.threshold import curve, hpke, ibe
from cbfs.crypto.threshold.envelope import base_aad
from cbfs.crypto.threshold.points import G1Bytes
from cbfs.errors import AuthError, CapacityError, CbfsError, ConflictError, UnavailableError
from cbfs.ids import Address, Digest
from cbfs.lru import LruCache
from cbfs.secrets.proxy_protocol import SealedPartial
from cbfs.transport.limits import CALLER
from cbss_agent.proxy.admission import Admission
from cbss_agent.proxy.context import ProxyContext
from cbss_agent.proxy.served_log import UnsentReceipt

_RATE_WINDOW_BLOCKS = 60
_MAX_CACHED = 4096
MAX_UNSENT_RECEIPTS = 4096


def _replayed() -> CbfsError:
    return ConflictError("this release has been served already")


class Signer:
    def __init__(self, context: ProxyContext, admission: Admission) -> None:
        self._context = context
        self._admission = admission
        self._proxy_id = context.keys.proxy_id
        self._served_heights = LruCache[Address, deque[int]](_MAX_CACHED)
        self._excuses = LruCache[Digest, Excuse](_MAX_CACHED)

    def excuse(self, release_id: Digest) -> Excuse:
        if self._context.served.has_served(release_id):
            return Excuse.INVALID_REQUEST
        known = self._excuses.get(release_id)
        return Excuse.NEVER_RECEIVED if known is None else known

    async def answer(self, signed: Signed) -> SealedPartial:
        context, source = self._context, CALLER.get()
        try:
            request = authentic_request(signed)
        except AuthError as error:
            context.audit.refused(None, trio.current_time(), error, {})
            raise
        release_id, is_runner = request.release_id, False
        details = {"release": release_id, "actor": request.actor, "runner": request.runner_id, "job": request.job_id}
        try:
            self._admission.admit_query(source, request.runner_id, trio.current_time())
            release_context = await context.chain.release_context(request.release_query())
            job = release_context.assignment
            holds_the_job = job is not None and job.includes(request.runner_id, release_context.height)
            self._admission.note_runner(source, request.runner_id, holds_the_job=holds_the_job)
            is_runner = holds_the_job or release_context.is_runner
            ciphertext, committee = self._check(request, release_context)
            if context.served.count_unsent() >= MAX_UNSENT_RECEIPTS:
                raise UnavailableError("the ledger has not taken its receipts, and it serves nothing without one")
            if (share := context.shares.share(committee.ceremony_id)) is None:
                raise UnavailableError("it has no share of this epoch")
            served = UnsentReceipt(signed, committee.ceremony_id, release_context.height)
            reply = await trio.to_thread.run_sync(self._serve, served, request, ciphertext, share)
        except CbfsError as error:
            is_limited = isinstance(error, CapacityError)
            self._excuses.put(release_id, Excuse.RATE_LIMITED if is_limited else Excuse.INVALID_REQUEST)
            context.audit.refused(request.runner_id if is_runner else None, trio.current_time(), error, details)
            raise
        context.audit.write("served", key_hash=request.secret_id.key_hash, version=request.version, **details)
        return reply

    def _check(self, request: ReleaseRequest, release_context: ReleaseContext) -> tuple[Ciphertext, Committee]:
        """Runs the checks after the signature's, in the specification's order, against the ledger's latest state."""
        context = self._context
        request.check_fresh(release_context.height, context.parameters.request_freshness)
        release_context.check_job(release_context.height)
        release_context.check_manifest()
        release_context.check_policy()
        ciphertext, key = release_context.released()
        if key.scope != request.recipient or self._proxy_id not in key.committee.members:
            raise ConflictError("this proxy is not in the committee of that release key")
        if request.serve_epoch != key.committee.epoch:
            raise ConflictError(f"the committee is at epoch {key.committee.epoch}")
        if context.served.has_served(request.release_id):
            raise _replayed()
        self._count_against_rate(request.actor, release_context.height)
        release_context.check_funds()
        # Its receipt could not land in time, so the release would leave no record.
        stale_after = request.request_block + context.parameters.request_freshness
        if release_context.height + context.parameters.receipt_jitter_ms // 500 > stale_after:
            raise AuthError("the request is about to be stale")
        return ciphertext, key.committee

    def _count_against_rate(self, actor: Address, height: int) -> None:
        heights = self._served_heights.get(actor) or deque()
        while heights and heights[0] <= height - _RATE_WINDOW_BLOCKS:
            heights.popleft()
        if len(heights) >= self._context.parameters.releases_per_actor_per_minute:
            raise CapacityError("the actor has asked for too many releases in the last minute")
        heights.append(height)
        self._served_heights.put(actor, heights)

    def partial_signature(self, share: Scalar, identity: G1Point) -> G1Bytes:
        return curve.sign(share, identity)

    def _serve(
        self, served: UnsentReceipt, request: ReleaseRequest, ciphertext: Ciphertext, share: Scalar
    ) -> SealedPartial:
        if not self._context.served.record(request.release_id, served):
            raise _replayed()
        identity = ibe.identity(base_aad(request.secret_id, request.version, ciphertext.wrap_epoch))
        response = self._context.sign(tags.PARTIAL_SIGN_RESPONSE, served, self.partial_signature(share, identity))
        return SealedPartial(hpke.seal(encode(response), request.release_nonce, tags.PARTIAL_SIGN_HPKE))
