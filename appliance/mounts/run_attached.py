"""`cbfs run --attach`: mounts under runner tokens, for as long as one command runs."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from appliance.mounts import job_mounts, mounting, publishing
from appliance.mounts.registry import MountRecord
from appliance.processes.startup import Say, ensure_up
from cbfs.errors import AuthError, CapacityError, CbfsError, InvalidError, UnsentError
from cbfs.home.layout import Home
from cbfs.jobs.attach_option import Attach
from cbfs.text import printable
from mount.kernel import mountpoint

_AGENT_TIMEOUT = 600


def _prepare_directories(home: Home, wanted: Sequence[Attach]) -> list[Attach]:
    places = [mountpoint.canonical(each.directory) for each in wanted]
    if sum(inner.is_relative_to(outer) for inner in places for outer in places) > len(places):
        raise InvalidError("each attachment needs a directory of its own, outside the others")
    mountpoint.check_fuse(False)
    for place in places:
        mounting.prepare(home, place)
    return [each._replace(directory=str(place)) for each, place in zip(wanted, places, strict=True)]


def _finish(record: MountRecord, say: Say, *, has_run: bool) -> CbfsError | None:
    """What cannot be sent under the token stays in the cache, where `cbfs commit` finds it."""
    failure: CbfsError | None = None
    try:
        if record.is_live():
            if job_mounts.has_met_quota(record):
                failure = CapacityError(f"it met its quota on volume {record.volume}")
            with suppress(CbfsError):
                ensure_up(record.home, say)
            job_mounts.commit_and_stop(record)
        elif record.cache.has_unsent():
            raise UnsentError(f"the mount at {printable(record.path)} died; `cbfs commit` sends what it had")
        elif has_run and not record.read_only:
            raise UnsentError(
                f"the mount at {printable(record.path)} ended before the command; what came later is not in the volume"
            )
    except CbfsError as error:
        failure = error
    if not record.is_live() and not record.cache.has_unsent():
        job_mounts.remove_left_overs(record)
    record.forget_if_unused()
    return failure


def run_attached(
    home: Home, wanted: Sequence[Attach], secrets: Sequence[str], command: Callable[[], int], say: Say
) -> int:
    """Returns the command's status, or the exit code of the job's failure if the command succeeded."""
    wanted, status, failure = _prepare_directories(home, wanted), None, None
    volumes = sorted({each.volume for each in wanted})
    for volume in volumes:
        publishing.sync_mounts(home, volume)
    job = home.key_agent.call("open_job", _AGENT_TIMEOUT, attachments=wanted, pid=os.getpid())["job"]
    records = [job_mounts.record_of(home, job, index, each, secrets) for index, each in enumerate(wanted)]
    try:
        for record in records:
            record.save()
            job_mounts.start(record, commits_if_orphaned=True).wait()
            # Until its lock was taken, another command could take it for a dead mount and drop the record.
            record.save()
            os.stat(Path(record.path))
        status = command()
    finally:
        failures = [_finish(record, say, has_run=status is not None) for record in records]
        failure = next(filter(None, failures), None)
        # The ledger may not learn a file's name, which the text of most errors can hold.
        reason = str(failure) if isinstance(failure, CapacityError) else "its changes were not all sent" * bool(failure)
        reason = reason or "it did not start" * (status is None)
        try:
            closed = home.key_agent.call("close_job", _AGENT_TIMEOUT, job=job, status=status, reason=reason)
            for warning in dict.fromkeys(closed["warnings"]):
                say(f"Warning: {warning}")
            failure = failure or (AuthError(closed["reason"]) if closed["reason"] else None)
        except CbfsError as error:
            say(f"Warning: job {job[:12]} may hold its prefix for another minute: {error}")
    for volume in volumes:
        publishing.sync_mounts(home, volume)
    if failure:
        say(f"cbfs: job {job[:12]} has failed: {failure}")
    return status or (failure.exit_code if failure else 0)
