"""Authenticates signed requests and prevents their replay: revocations, nonces and challenges."""

from itertools import islice, takewhile

from cbfs import tags
from cbfs.auth.delegation import DelegationCert, DelegationTerms, check_signature, check_terms, revoked_error
from cbfs.auth.envelope import TIMESTAMP_WINDOW_MS, SignedRequest
from cbfs.chain.records import Delegate
from cbfs.codec import U64
from cbfs.crypto.hashes import digest
from cbfs.database import Table, ordinal
from cbfs.errors import AuthError
from cbfs.ids import Nonce, PublicKey
from ledger import rule_versions
from ledger.context import Context
from ledger.rules import accounts

CHALLENGE_LIFETIME_MS = 30_000
_MIN_BYTES_PER_SECOND = 1000
"""The slowest that a request's body may arrive."""

_SWEPT_AT_ONCE = 16

REVOCATIONS = Table[int]("ras:revocation", U64)
CHALLENGES = Table[int]("ras:challenge", U64)
NONCES = Table[int]("ras:nonce", U64)
EXPIRIES = Table[bool]("ras:expiry", bool)
"""The keys of `CHALLENGES` and `NONCES`, ordered by expiry time. True marks a challenge."""


def is_revoked(context: Context, delegate: Delegate) -> bool:
    return REVOCATIONS.get(context.state, delegate.wallet_address + delegate.cbfs_public_key) is not None


def _time_to_send_ms(context: Context, request: SignedRequest) -> int:
    """Returns the extra age allowed to a large request, which is signed before it is uploaded."""
    return 1000 * (len(request.body) // _MIN_BYTES_PER_SECOND) if context.rules >= rule_versions.BOUNDED else 0


def _member(context: Context, terms: DelegationTerms) -> Delegate:
    caller = Delegate(terms.wallet_address, terms.cbfs_public_key)
    if is_revoked(context, caller):
        raise revoked_error()
    accounts.member(context, caller.wallet_address)
    return caller


def check_delegation(context: Context, cert: DelegationCert) -> None:
    """Checks what can be checked before the body is read. The request's own signature covers the body's hash."""
    check_signature(cert)
    check_terms(cert.terms, context.network, context.time_ms)
    _member(context, cert.terms)


def authenticate(context: Context, request: SignedRequest) -> Delegate:
    age_ms = max(0, context.time_ms - request.summary.timestamp_ms)
    request.verify(context.network, context.time_ms - min(age_ms, _time_to_send_ms(context, request)))
    return _member(context, request.signature.cert.terms)


def check_unused(context: Context, caller: Delegate, request: SignedRequest) -> None:
    key = request.summary.nonce + caller.wallet_address
    if not request.summary.challenged and NONCES.get(context.state, key) is not None:
        raise AuthError("the request has been seen before")


def consume_nonce(context: Context, caller: Delegate, request: SignedRequest) -> None:
    """Uses up a mutation's nonce or challenge."""
    _sweep(context)
    check_unused(context, caller, request)
    key = request.summary.nonce + caller.wallet_address
    if request.summary.challenged:
        if (CHALLENGES.get(context.state, key) or 0) < context.time_ms:
            raise AuthError("the challenge is unknown, used or older than 30 s")
        CHALLENGES.delete(context.state, key)
    else:
        until_ms = request.summary.timestamp_ms + 2 * TIMESTAMP_WINDOW_MS + _time_to_send_ms(context, request)
        _remember(context, key, until_ms, is_challenge=False)


def mint_challenge(context: Context, caller: Delegate, request: SignedRequest) -> Nonce:
    seed = tags.LEDGER_CHALLENGE + request.signature.value + ordinal(context.time_ms)
    challenge = Nonce(digest(seed)[: Nonce.SIZE])
    _remember(context, challenge + caller.wallet_address, context.time_ms + CHALLENGE_LIFETIME_MS, is_challenge=True)
    return challenge


def revoke(context: Context, caller: Delegate, key: PublicKey) -> PublicKey:
    REVOCATIONS.put(context.state, caller.wallet_address + key, context.time_ms)
    return key


def _remember(context: Context, key: bytes, until_ms: int, *, is_challenge: bool) -> None:
    (CHALLENGES if is_challenge else NONCES).put(context.state, key, until_ms)
    EXPIRIES.put(context.state, ordinal(until_ms) + key, is_challenge)


def _sweep(context: Context) -> None:
    due = takewhile(lambda item: item[0] < ordinal(context.time_ms), EXPIRIES.scan(context.state))
    for key, is_challenge in list(islice(due, _SWEPT_AT_ONCE)):
        EXPIRIES.delete(context.state, key)
        (CHALLENGES if is_challenge else NONCES).delete(context.state, key[8:])
