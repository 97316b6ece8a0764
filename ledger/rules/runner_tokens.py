"""The tokens of running jobs, and the prefixes that unfinished jobs write to."""

from cbfs.auth.runner_tokens import RunnerTerms
from cbfs.auth.tokens import AccessMode
from cbfs.chain.attachments import IssuedToken
from cbfs.chain.jobs.records import token_id_of
from cbfs.database import Table
from cbfs.errors import AuthError
from cbfs.ids import Address, TokenId, VolumeId
from ledger.context import Context
from ledger.rules import heads, volumes
from ledger.rules.heads import Head
from ledger.rules.jobs import records

TOKENS = Table[IssuedToken]("ras:runner-token", IssuedToken)
WRITERS = Table[str]("ras:writer", str)
"""The blinded prefix that a job writes to, keyed by head, job and attachment."""


def live(context: Context, token_id: TokenId) -> IssuedToken | None:
    """Returns the token if it is valid now. It is not if its volume was deleted and another took the name."""
    token = TOKENS.get(context.state, token_id)
    volume = token and volumes.find(context, token.terms.volume_id)
    if token and volume and volume.created_at <= token.terms.valid_from <= context.height <= token.terms.valid_until:
        return token
    return None


def _head_id(context: Context, terms: RunnerTerms) -> VolumeId:
    """A token names the volume, since that is all that relays know. Its attachment may name one of the forks."""
    job = records.existing(context, terms.job_id)
    for index, attachment in enumerate(job.attachments):
        if token_id_of(job.job_id, len(job.attempts) - 1, terms.runner, index) == terms.token_id:
            return attachment.volume_id
    raise AuthError("the token's job has ended")


def for_writing(context: Context, caller: Address, token_id: TokenId, mode: AccessMode) -> tuple[IssuedToken, Head]:
    if (token := live(context, token_id)) is None:
        raise AuthError("the token's job has ended")
    if token.terms.runner != caller:
        raise AuthError("the token was issued to another runner")
    if token.terms.access_mode is not mode:
        raise AuthError(f"that needs a {mode.name} token")
    volume = volumes.existing(context, token.terms.volume_id)
    return token, heads.writable(context, volume.owner, _head_id(context, token.terms))
