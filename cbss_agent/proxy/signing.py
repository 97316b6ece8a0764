"""Deciding a runner's request, and signing for it."""

from collections import deque

import trio
from py_arkworks_bls12381 import G1Point, Scalar

from cbfs import tags
from cbfs.codec import encode
from cbfs.errors import AuthError, CapacityError, CbfsError, ConflictError, UnavailableError
from cbfs.ids import Address, Digest
from cbfs.recent import Recent
from cbfs.transport.caller import CALLER
from cbss_agent.chain.committees import Committee
from cbss_agent.chain.releases import Excuse, ReleaseRequest, authentic_request
from cbss_agent.chain.secrets import Ciphertext
from cbss_agent.chain.signed import Signed
from cbss_agent.chain.standing import Standing
from cbss_agent.proxy.admission import Admission
from cbss_agent.proxy.history import Unsent
from cbss_agent.proxy.protocol import SealedPartial
from cbss_agent.proxy.station import Station
from cbss_agent.threshold import curve, hpke, ibe
from cbss_agent.threshold.envelope import base_aad
from cbss_agent.threshold.points import G1Bytes

_RATE_WINDOW_BLOCKS = 60
_REMEMBERED = 4096
MOST_UNSENT_RECEIPTS = 4096


def _replayed() -> CbfsError:
    return ConflictError("this release has been served already")


class Signer:
    def __init__(self, station: Station, admission: Admission) -> None:
        self._station = station
        self._admission = admission
        self._proxy_id = station.keys.proxy_id
        self._served_heights = Recent[Address, deque[int]](_REMEMBERED)
        self._excuses = Recent[Digest, Excuse](_REMEMBERED)

    def excuse(self, release_id: Digest) -> Excuse:
        if self._station.served.has_served(release_id):
            return Excuse.INVALID_REQUEST
        known = self._excuses.get(release_id)
        return Excuse.NEVER_RECEIVED if known is None else known

    async def answer(self, signed: Signed) -> SealedPartial:
        station, request, source = self._station, self._authentic(signed), CALLER.get()
        release_id, is_runner = request.release_id, False
        details = {"release": release_id, "actor": request.actor, "runner": request.runner_id, "job": request.job_id}
        try:
            self._admission.admit_query(source, request.runner_id, trio.current_time())
            standing = await station.chain.standing(request.standing_query())
            holds_the_job = standing.assignment is not None and standing.assignment.includes(
                request.runner_id, standing.height
            )
            self._admission.note_runner(source, request.runner_id, holds_the_job=holds_the_job)
            is_runner = holds_the_job or standing.is_runner
            ciphertext, committee = self._check(request, standing)
            if station.served.count_unsent() >= MOST_UNSENT_RECEIPTS:
                raise UnavailableError("the ledger has not taken its receipts, and it serves nothing without one")
            if (share := station.shares.share(committee.ceremony_id)) is None:
                raise UnavailableError("it has no share of this epoch")
            served = Unsent(signed, committee.ceremony_id, standing.height)
            reply = await trio.to_thread.run_sync(self._serve, served, request, ciphertext, share)
        except CbfsError as error:
            is_limited = isinstance(error, CapacityError)
            self._excuses.put(release_id, Excuse.RATE_LIMITED if is_limited else Excuse.INVALID_REQUEST)
            station.audit.refused(request.runner_id if is_runner else None, trio.current_time(), error, details)
            raise
        station.audit.write("served", key_hash=request.secret_id.key_hash, version=request.version, **details)
        return reply

    def _authentic(self, signed: Signed) -> ReleaseRequest:
        try:
            return authentic_request(signed)
        except AuthError as error:
            self._station.audit.refused(None, trio.current_time(), error, {})
            raise

    def _check(self, request: ReleaseRequest, standing: Standing) -> tuple[Ciphertext, Committee]:
        """The other eight checks, in the specification's order, at the ledger's head."""
        station = self._station
        request.check_fresh(standing.height, station.parameters.request_freshness)
        standing.check_job(standing.height)
        standing.check_manifest()
        standing.check_policy()
        ciphertext, key = standing.released()
        if key.scope != request.recipient or self._proxy_id not in key.committee.members:
            raise ConflictError("this proxy is not in the committee of that release key")
        if request.serve_epoch != key.committee.epoch:
            raise ConflictError(f"the committee is at epoch {key.committee.epoch}")
        if station.served.has_served(request.release_id):
            raise _replayed()
        self._count_against_rate(request.actor, standing.height)
        standing.check_funds()
        # Its receipt could not land in time, so the release would leave no record.
        if standing.height + station.parameters.receipt_jitter_ms // 500 > (
            request.request_block + station.parameters.request_freshness
        ):
            raise AuthError("the request is about to be stale")
        return ciphertext, key.committee

    def _count_against_rate(self, actor: Address, height: int) -> None:
        heights = self._served_heights.get(actor) or deque()
        while heights and heights[0] <= height - _RATE_WINDOW_BLOCKS:
            heights.popleft()
        if len(heights) >= self._station.parameters.releases_per_actor_per_minute:
            raise CapacityError("the actor has asked for too many releases in the last minute")
        heights.append(height)
        self._served_heights.put(actor, heights)

    def partial_signature(self, share: Scalar, identity: G1Point) -> G1Bytes:
        return curve.sign(share, identity)

    def _serve(self, served: Unsent, request: ReleaseRequest, ciphertext: Ciphertext, share: Scalar) -> SealedPartial:
        if not self._station.served.record(request.release_id, served):
            raise _replayed()
        identity = ibe.identity(base_aad(request.secret_id, request.version, ciphertext.wrap_epoch))
        response = self._station.word(tags.PARTIAL_SIGN_RESPONSE, served, self.partial_signature(share, identity))
        return SealedPartial(hpke.seal(encode(response), request.release_nonce, tags.PARTIAL_SIGN_HPKE))
