"""The TEE Verifier (0x05). It accepts attestations by keys that the governor trusts, and parses no hardware quote."""

from cbfs.chain.jobs.actors import Attestation, SubmitAttestation, TrustAttestor
from cbfs.crypto.signing import is_signed_by
from cbfs.database import Table
from cbfs.errors import AuthError
from cbfs.ids import Address
from ledger.context import Context
from ledger.rules import accounts

_TRUSTED = Table[bool]("tee:attestor", bool)
_ATTESTATIONS = Table[Attestation]("tee:attestation", Attestation)


def trust(context: Context, sender: Address, request: TrustAttestor) -> None:
    accounts.require_governor(context, sender)
    _TRUSTED.put(context.state, request.key, request.trusted)


def _holds(context: Context, attestation: Attestation) -> bool:
    return bool(_TRUSTED.get(context.state, attestation.attestor)) and context.time_ms < attestation.valid_until_ms


def submit(context: Context, sender: Address, request: SubmitAttestation) -> None:
    attestation = request.attestation
    if (attestation.chain_id, attestation.runner) != (context.network.chain_id, sender):
        raise AuthError("the attestation is of another runner, or for another chain; name its --data-dir")
    if not is_signed_by(attestation.attestor, attestation.signing_bytes(), request.signature):
        raise AuthError("the attestation is not signed by the key that it names")
    if not _holds(context, attestation):
        raise AuthError("the attestation has expired, or the ledger does not trust its key; see `cbfs tee trust`")
    _ATTESTATIONS.put(context.state, sender, attestation)


def is_attested(context: Context, runner: Address) -> bool:
    attestation = _ATTESTATIONS.get(context.state, runner)
    return attestation is not None and _holds(context, attestation)
