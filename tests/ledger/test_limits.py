"""What the rules refuse for its size, and how large the log gets."""

from contextlib import closing
from dataclasses import replace

import pytest

from cbfs.auth.tokens import AccessMode
from cbfs.chain.attachments import Attachment
from cbfs.chain.jobs.records import AttachLocally, EndJob, OpenLocalJob, job_id_of, token_id_of
from cbfs.chain.jobs.runners import RegisterRunner
from cbfs.chain.requests import AddedObject
from cbfs.chain.secrets.records import SetSecret
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.errors import CapacityError, InvalidError
from cbfs.ids import Digest, JobId, NodeId, ObjectId
from cbfs.objects.placement import Assignment
from ledger.log.local import LocalLog
from tests.support.committee import Room
from tests.support.ledger import Bench
from tests.support.market import Market

LIMIT = 3 * 1000 + 64 * 1024
"""Of a volume whose quota is 1000."""


@pytest.fixture
def bench(tmp_path):
    with Bench(tmp_path, proxy_soak_period=0) as opened:
        yield opened


def with_descriptor(stored, **changes):
    return replace(stored, descriptor=replace(stored.descriptor, **changes))


BLOATED = [
    lambda stored: with_descriptor(stored, object_path="x" * 65),
    lambda stored: with_descriptor(stored, shard_hashes=(Digest.random(),) * 7),
    lambda stored: replace(stored, holders=(Assignment(0, NodeId.random()),) * 7),
]


async def test_a_quota_holds_against_one_large_commit_and_against_many_small_ones(bench):
    await bench.create(quota_bytes=1000)
    assert (await bench.owner.volume(bench.volume_id)).max_size_bytes == LIMIT
    with pytest.raises(CapacityError, match="quota"):
        await bench.commit(102_080)
    first = await bench.commit(LIMIT - 2)
    for _ in range(2):
        await bench.commit(1)
    with pytest.raises(CapacityError, match="quota"):
        await bench.commit(1)
    await bench.commit(LIMIT - 2, released=(first,))
    with pytest.raises(CapacityError, match="quota"):
        await bench.commit(1, revived=(first,))


@pytest.mark.parametrize("bloat", [*BLOATED, lambda stored: with_descriptor(stored, object_path="x" * 15 * 2**20)])
async def test_a_commit_with_an_oversized_description_is_refused(bench, bloat):
    await bench.create()
    request, before = await bench.next_commit(), bench.node.state_hash()
    with pytest.raises(InvalidError, match="at most"):
        await bench.owner.commit(
            bench.volume_id, replace(request, head=replace(request.head, pack=bloat(request.head.pack)))
        )
    assert bench.node.state_hash() == before


async def test_a_secret_with_an_oversized_description_is_refused(bench):
    room = Room(bench)
    await room.add(5)
    await (await room.begin()).finish()
    await room.set()
    honest = await room.ciphertext("KEY", 2)
    for bloat in BLOATED:
        instruction = SetSecret(SecretId.of(room.account, "KEY").key_hash, 2, b"", None, honest)
        with pytest.raises(InvalidError, match="at most"):
            await room.owner.submit(replace(instruction, content=replace(honest, payload=bloat(honest.payload))))
    await room.owner.submit(instruction)


async def test_what_a_rule_does_not_read_is_bounded_too_since_it_is_logged(bench):
    await bench.create()
    with pytest.raises(CapacityError, match="larger than"):
        await bench.owner._send("POST", "/ras/challenge", EndJob(JobId.random(), "x" * 100_000))
    with pytest.raises(InvalidError, match="path"):
        await bench.owner.commit(f"{bench.volume_id}{' ' * 1000}", await bench.next_commit())


def test_a_local_job_cannot_name_one_key_without_end(tmp_path):
    with Market(tmp_path) as market:
        secret_id = SecretId.of(market.user.address, "KEY")
        market.user.send(RegisterRunner(10_000))
        job = OpenLocalJob(market.nonce(), market.user.deploy(secret_id), (secret_id,) * 256, 100)
        with pytest.raises(InvalidError, match="at most"):
            market.user.send(replace(job, secrets=(secret_id,) * 257))
        market.user.send(job)


async def test_the_log_is_trimmed_by_size_even_across_restarts(bench, monkeypatch):
    monkeypatch.setattr("ledger.log.trimming.KEPT_BYTES", 50_000)
    await bench.create()
    for _ in range(12):
        request = await bench.next_commit()
        more = tuple(AddedObject(ObjectId.random(), 1, Digest.random()) for _ in range(300))
        await bench.owner.commit(bench.volume_id, replace(request, uploaded=request.uploaded + more))
        bench.close()
        with closing(LocalLog(bench.directory / "log")) as log:
            assert 20_000 < sum(len(entry) for _, entry in log.read_from(1)) <= 100_000
        bench.start()
    assert (await bench.owner.volume(bench.volume_id)).volume.object_count == 12 * 301


async def test_a_sealed_change_is_held_to_the_same_limits(tmp_path):
    with Market(tmp_path) as market:
        user, volume_id = market.user, await market.create(quota_bytes=1000)
        user.send(RegisterRunner(10_000))
        attachment = Attachment(volume_id, AccessMode.WRITE_ONLY, "/", b"", 2**30, 0, "out")
        user.send(AttachLocally(nonce := market.nonce(), market.actor, (attachment,)))
        user.accept(job_id := job_id_of(user.address, nonce))
        token_id, honest = token_id_of(job_id, 0, user.address, 0), await market.next_commit(LIMIT)
        for change, error in (
            (await market.next_commit(LIMIT + 1), CapacityError),
            (replace(honest, released=(ObjectId.random(),)), InvalidError),
            (replace(honest, head=replace(honest.head, pack=BLOATED[0](honest.head.pack))), InvalidError),
        ):
            with pytest.raises(error):
                await market.owner.leave_change(token_id, change)
        await market.owner.leave_change(token_id, honest)
