"""Proxies' receipts, which are the audit trail and earn their fees."""

from dataclasses import replace
from itertools import islice

from cbfs import tags
from cbfs.chain.secrets.committees import Committee, Proxy
from cbfs.chain.secrets.release_context import ReleaseContext
from cbfs.chain.secrets.releases import Receipt, Release, Served, SubmitReleaseReceipt, authentic_request
from cbfs.chain.signed import Signed
from cbfs.codec import U64, decode
from cbfs.crypto.threshold import curve, sharing
from cbfs.database import Table, ordinal
from cbfs.errors import AuthError, ConflictError
from cbfs.ids import Address, Digest
from ledger.context import Context
from ledger.rules import deployments, events
from ledger.rules.secrets import proxies, release_context

RELEASES = Table[Release]("cbss:release", Release)
OF_ACCOUNT = Table[Digest]("cbss:account-release", Digest)
_COUNTS = Table[int]("cbss:release-count", U64)
_PAGE_SIZE = 200


def verify_served(context: Context, signed: Signed, domain: bytes) -> tuple[Served, Proxy]:
    served = decode(Served, signed.body)
    proxy = proxies.existing(context, served.proxy_id)
    if signed.signer(domain) != proxy.operator:
        raise AuthError("that is not signed by the proxy that it names")
    return served, proxy


def serving_committee(context: Context, found: ReleaseContext, signed_request: Signed, served: Served) -> Committee:
    """Returns the committee whose share the proxy says it used, after checking that it answered this request."""
    request = authentic_request(signed_request)
    if served.request_hash != signed_request.hash(tags.RELEASE_REQUEST):
        raise AuthError("the proxy's response or receipt is for another request")
    is_for_key = found.key and found.key.scope == request.recipient
    committee = found.key.committee_at(request.serve_epoch, context.height) if found.key and is_for_key else None
    if committee is None or committee.ceremony_id != served.ceremony_id or served.proxy_id not in committee.members:
        raise AuthError("the proxy was not a member of that key's committee, in its present epoch or a recent one")
    return committee


def submit(context: Context, _: Address, instruction: SubmitReleaseReceipt) -> None:
    request = authentic_request(instruction.request)
    request.check_fresh(context.height, context.parameters.request_freshness)
    served, proxy = verify_served(context, instruction.receipt, tags.RELEASE_RECEIPT)
    found = release_context.of_request(context, request)
    found.released()
    committee = serving_committee(context, found, instruction.request, served)
    if (served.epoch, served.runner_id) != (request.serve_epoch, request.runner_id):
        raise AuthError("the receipt names another epoch or another runner")
    # A short job has ended by the time that its receipts come.
    found.check_job(request.request_block)
    found.check_manifest()
    found.check_policy()
    key = sharing.public_share(committee.commitments, committee.index_of(proxy.proxy_id))
    if not curve.is_signature(served.signature, curve.hash_to_g1(served.request_hash, tags.RELEASE_RECEIPT), key):
        raise AuthError("the receipt is not signed with the proxy's share")
    release = RELEASES.get(context.state, request.release_id) or Release(instruction.request, committee.threshold, ())
    if release.request != instruction.request:
        raise ConflictError("the release has receipts for another request")
    if len(release.receipts) >= release.threshold or any(each.proxy_id == proxy.proxy_id for each in release.receipts):
        raise ConflictError("the release has this receipt, or all that it needs")
    if found.actor:
        deployments.pay_fee(context, found.actor, proxy.operator)
    receipt = Receipt(proxy.proxy_id, served.served_at, context.height, context.time_ms, instruction.receipt)
    RELEASES.put(context.state, request.release_id, replace(release, receipts=(*release.receipts, receipt)))
    if not release.receipts:
        _index(context, request.secret_id.account, request.release_id)
    events.emit(context, "cbss.release.receipt_recorded", request.release_id)
    if len(release.receipts) + 1 == release.threshold:
        events.emit(context, "cbss.secret.released", request.release_id)


def _index(context: Context, account: Address, release_id: Digest) -> None:
    count = _COUNTS.get(context.state, account) or 0
    OF_ACCOUNT.put(context.state, account + ordinal(count), release_id)
    _COUNTS.put(context.state, account, count + 1)


def page(context: Context, account: Address, start: int) -> tuple[Release, ...]:
    """`start` counts from the oldest release that has not been pruned."""
    oldest = int.from_bytes(next(OF_ACCOUNT.keys(context.state, account), b""))
    indexed = islice(OF_ACCOUNT.scan(context.state, account, ordinal(oldest + start)), _PAGE_SIZE)
    return tuple(filter(None, (RELEASES.get(context.state, release_id) for _, release_id in indexed)))
