import subprocess
from types import SimpleNamespace

import trio

from cbfs.chain.parameters import Parameters
from cbfs.ids import JobId
from cbfs_runner import local_jobs


async def test_a_killed_commands_job_is_held_for_as_long_as_its_mounts_are_committing(autojump_clock):
    autojump_clock.autojump_threshold = 0.002
    renewals, closed_at, began = [], [], trio.current_time()

    async def parameters():
        return Parameters()

    async def submit(instruction):
        renewals.append(instruction)

    async def close(_):
        closed_at.append(trio.current_time() - began)

    client, job_id = SimpleNamespace(ledger=SimpleNamespace(parameters=parameters, submit=submit)), JobId.random()
    jobs = local_jobs.LocalJobs(None, client, None, lambda _: len(renewals) < 3)
    jobs._close, jobs._holds[job_id] = close, trio.CancelScope()
    with subprocess.Popen(["true"]) as command:
        await jobs._hold(job_id, command.pid, jobs._holds[job_id])
    assert len(closed_at) == 1
    assert 60 <= closed_at[0] < 3600
