"""A job as `cbfs job` reports it."""

import json
from contextlib import suppress
from typing import Any

from cbfs.chain import beacon
from cbfs.chain.jobs import selection
from cbfs.chain.jobs.client import JobsLedger
from cbfs.chain.jobs.records import Attempt, Job
from cbfs.chain.jobs.specs import CommandTask, HttpTask, McpTask
from cbfs.crypto.threshold.points import G2Bytes
from cbfs.errors import CbfsError
from cbfs.jobs.attach_option import MODES
from cbfs.jobs.attachments import AttachedVolume
from cbfs.volume.client import Client


def _task(job: Job) -> str:
    match job.spec and job.spec.task:
        case HttpTask(method, url):
            return f"{method} {url}"
        case McpTask(server, tool):
            return f"mcp {server}:{tool}"
        case CommandTask(arguments):
            return " ".join(arguments)
    return "a local command"


def result_of(job: Job) -> Any:
    try:
        return json.loads(job.result) if job.result else None
    except (ValueError, RecursionError):
        return {"hex": job.result.hex()}


def summary(job: Job) -> dict[str, Any]:
    return {
        "id": str(job.job_id),
        "state": job.state.name.lower(),
        "submitted_at_ms": job.submitted_at_ms,
        "task": _task(job),
        "reason": job.reason or None,
        "result": result_of(job),
    }


def is_fairly_drawn(job: Job, attempt: Attempt, chain_id: int, key: G2Bytes | None) -> bool | None:
    """Works the draw out again from the beacon's signature. None if there was no draw."""
    if (draw := attempt.draw) is None:
        return None
    committee = selection.select(job.job_id, draw, len(attempt.seats))
    return (
        key is not None
        and beacon.is_signed(chain_id, draw.round, beacon.Beacon(key, draw.beacon))
        and [each.address for each in committee] == [seat.runner for seat in attempt.seats]
        and selection.aggregator_of(job.job_id, committee) == attempt.aggregator
    )


async def details(client: Client, job: Job) -> dict[str, Any]:
    """A prefix is shown only to whoever has its volume's key."""
    chain_id, key = (await client.ledger.info()).network.chain_id, await JobsLedger(client.ledger).beacon_key()
    attachments = []
    for each in job.attachments:
        row = {"volume": None, "prefix": None, "mode": MODES[each.access_mode], "quota_bytes": each.max_bytes}
        with suppress(CbfsError):
            opened = await AttachedVolume.open(client, job.job_id, each)
            row |= {"volume": opened.name, "prefix": opened.path}
        attachments.append(row | {"commit_before": each.base_commit})
    attempts = [
        {
            "runners": [{"address": str(seat.runner), "step": seat.step.name.lower()} for seat in attempt.seats],
            "aggregator": str(attempt.aggregator) if len(attempt.seats) > 1 else None,
            "draw_verified": is_fairly_drawn(job, attempt, chain_id, key),
        }
        for attempt in job.attempts
    ]
    return summary(job) | {
        "submitter": str(job.submitter),
        "actor": str(job.actor),
        "verification": job.spec.verification.mode.label if job.spec else None,
        "secrets": [each.key for each in job.spec.secrets] if job.spec else [],
        "attachments": attachments,
        "attempts": attempts,
        "paid": job.paid,
    }
