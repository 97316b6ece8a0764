import os
from dataclasses import replace

import pytest

from cbfs.auth.tokens import AccessMode
from cbfs.clock import wall_clock
from cbfs.crypto.hashes import digest
from cbfs.crypto.keys import SecretKey
from cbfs.errors import AuthError, CapacityError
from cbfs.ids import ObjectId
from cbfs.relays.access import VolumeAccess
from cbfs.relays.pointer import pointer_address
from tests.support.attaching import PATIENT, hire
from tests.support.grid import open_grid
from tests.support.waiting import eventually


@pytest.fixture
async def hired(tmp_path):
    async with open_grid(tmp_path, token_bookkeeping_bytes=40_000, **PATIENT) as grid, hire(grid) as runner:
        volume = await grid.client.create("data")
        await volume.put("a/own", b"x")
        await volume.commit()
        await runner.client.pool.refresh()
        runner.relay, runner.committed = (
            runner.client.pool.get(grid.context(0).node_id),
            volume.repository.state.latest.head.pack,
        )
        yield runner


def put(hired, token, size=1000, object_id=None):
    shard = os.urandom(size)
    return VolumeAccess.of_runner(token, wall_clock).put_shard(
        hired.relay, object_id or ObjectId.random(), 0, shard, digest(shard)
    )


async def test_a_token_is_only_what_the_ledger_issued_and_only_until_its_job_ends(hired):
    token = (await hired.attached("a", AccessMode.READ_ONLY)).token
    access, object_id = VolumeAccess.of_runner(token, wall_clock), hired.committed.object_id
    await access.get_placement(hired.relay, object_id)
    with pytest.raises(AuthError, match="READ_ONLY token does not allow a write"):
        await put(hired, token)
    for forged in (
        replace(token, secret=SecretKey.random()),
        replace(token, terms=replace(token.terms, access_mode=AccessMode.READ_WRITE)),
    ):
        with pytest.raises(AuthError, match="not the one that the ledger issued"):
            await put(hired, forged)
    await hired.jobs.cancel(token.terms.job_id)

    async def is_refused():
        try:
            return not await access.get_placement(hired.relay, object_id)
        except AuthError as error:
            return "job has ended" in str(error)

    await eventually(is_refused)


async def test_no_runner_can_delete_move_or_point(hired):
    token = (await hired.attached("a")).token
    access, own = VolumeAccess.of_runner(token, wall_clock), ObjectId.random()
    await put(hired, token, object_id=own)
    with pytest.raises(AuthError, match="no runner may delete"):
        await access.delete_shard(hired.relay, own, 0)
    with pytest.raises(AuthError, match="root pointer"):
        await put(hired, token, object_id=pointer_address(token.terms.volume_id))
    alone = tuple(each for each in hired.committed.holders if each.node_id == hired.relay.profile.node_id)
    with pytest.raises(AuthError, match="placement of a committed object"):
        await access.put_placement(hired.relay, replace(hired.committed, holders=alone).placement(2), 1)
    with pytest.raises(AuthError, match="only a shard that it has sent"):
        await access.put_placement(hired.relay, replace(hired.committed.placement(), object_id=ObjectId.random()), 0)


async def test_a_quota_holds_at_the_relay_across_a_restart_and_stops_a_commit(hired):
    attached = await hired.attached("a", quota=360_000)
    await put(hired, attached.token, 99_000)
    await hired.grid.stop(0)
    await hired.grid.start(0)
    with pytest.raises(CapacityError, match="used up its quota"):
        await put(hired, attached.token, 1001)
    await put(hired, attached.token, 1000)
    volume = await hired.open(attached)
    await volume.put("a/big", os.urandom(500_000))
    with pytest.raises(CapacityError, match="quota"):
        await volume.commit()
