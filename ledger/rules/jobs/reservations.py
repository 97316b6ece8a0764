"""Reserves the prefixes that a job writes to, from its submission to its end."""

import re

from cbfs.auth.prefixes import MAX_COMPONENTS, overlap
from cbfs.chain.attachments import Attachment
from cbfs.chain.jobs.actors import Actor
from cbfs.chain.jobs.records import Job, volume_key_id
from cbfs.chain.records import Visibility
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.database import ordinal
from cbfs.errors import AuthError, ConflictError, InvalidError
from cbfs.ids import JobId
from ledger.context import Context
from ledger.rules import accounts, heads, snapshots
from ledger.rules.jobs import records, settlement
from ledger.rules.retention import PINS
from ledger.rules.runner_tokens import WRITERS

_MAX_ATTACHMENTS, _MAX_SEALED_SIZE = 8, 4200
_PREFIX = re.compile(rf"/([0-9a-f]{{24}}/){{0,{MAX_COMPONENTS}}}")
_NAME = re.compile(r"(?!\.\.?$)[^/\0]{1,64}")


def _claim_prefix(context: Context, job: Job, attachment: Attachment) -> None:
    """Raises if the prefix overlaps another job's, unless that is a local job with an expired lease, which it ends."""
    for key, prefix in list(WRITERS.scan(context.state, attachment.volume_id)):
        if not overlap(prefix, attachment.path_prefix):
            continue
        if (holder := JobId(key[: JobId.SIZE])) == job.job_id:
            raise ConflictError("two of the job's own prefixes overlap")
        other = records.existing(context, holder)
        if other.spec or context.height <= other.renewed_at + context.parameters.local_job_lease:
            raise ConflictError(
                f"the prefix overlaps one that job {other.short} writes to; "
                f"wait for it, or run `cbfs job cancel {other.short}`"
            )
        if not other.has_ended:
            settlement.end(context, other, reason=f"its holder went quiet, and job {job.short} took its prefix")


def reserve(context: Context, job: Job, actor: Actor) -> tuple[SecretId, ...]:
    """Returns the volume keys that its runners may have."""
    if len(job.attachments) > _MAX_ATTACHMENTS:
        raise InvalidError(f"a job may have {_MAX_ATTACHMENTS} attachments")
    if len({each.name for each in job.attachments}) < len(job.attachments):
        raise InvalidError("two of the job's attachments have one directory")
    if job.attachments and actor.owner != job.submitter:
        raise AuthError("a job with volumes needs an actor of their owner's")
    keys = []
    for index, attachment in enumerate(job.attachments):
        head = heads.writable(context, job.submitter, attachment.volume_id)
        if not _PREFIX.fullmatch(attachment.path_prefix) or len(attachment.sealed_prefix) > _MAX_SEALED_SIZE:
            raise InvalidError(f"a prefix is blinded, and at most {MAX_COMPONENTS} directories deep")
        if not _NAME.fullmatch(attachment.name):
            raise InvalidError("an attachment's directory is one name, of up to 64 characters")
        if head.volume.visibility is Visibility.PRIVATE:
            keys.append(volume_key_id(head.volume))
        if attachment.writes:
            _claim_prefix(context, job, attachment)
            snapshots.check_kept(context, head, attachment.base_commit)
            WRITERS.put(context.state, head.head_id + job.job_id + bytes([index]), attachment.path_prefix)
            PINS.put(context.state, head.head_id + ordinal(attachment.base_commit) + job.job_id, True)
    if fee := context.parameters.attachment_fee * len({each.volume_id for each in job.attachments}):
        accounts.burn(context, job.submitter, fee)
    return tuple(dict.fromkeys(keys))
