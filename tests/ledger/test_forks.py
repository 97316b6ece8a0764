"""The ledger's rules for forks: their limits, and which objects they keep."""

import pytest

from cbfs.chain.attachments import CommitOnto
from cbfs.chain.forks import MAX_DEPTH, CreateFork, DeleteFork, MergeFork, base_id_of, new_fork_id
from cbfs.chain.requests import CreateSnapshot
from cbfs.errors import AuthError, CapacityError, ConflictError, InvalidError, NotFoundError, NotNowError
from cbfs.ids import VolumeId
from ledger import rule_versions
from ledger.rules import forks
from tests.support.ledger import Bench

DAY = 86_400


@pytest.fixture
async def volume_id(bench):
    return await bench.create()


async def fork_of(bench, parent_id, name, origin=None):
    origin = (await bench.owner.volume(parent_id)).volume.commit_number if origin is None else origin
    return (await bench.owner.create_fork(parent_id, CreateFork(new_fork_id(parent_id), name, origin))).record.fork_id


async def commit_to(bench, head_id, **changes):
    bench.volume_id = head_id
    return await bench.commit(**changes)


async def is_retained(bench, head_id, object_id):
    return (await bench.owner.object_retention(head_id, object_id)).retained


async def size(bench, head_id):
    volume = (await bench.owner.volume(head_id)).volume
    return volume.raw_size_bytes, volume.object_count


async def test_forks_wait_for_the_rules_that_have_them(tmp_path, monkeypatch):
    monkeypatch.setattr(rule_versions, "NEWEST", rule_versions.BOUNDED)
    with Bench(tmp_path) as bench, pytest.raises(NotNowError, match="upgraded"):
        await fork_of(bench, await bench.create(), "early")


async def test_a_fork_goes_on_from_its_origin_and_shares_the_history_before_it(bench, volume_id):
    await bench.commit()
    fork_id = await fork_of(bench, volume_id, "try")
    await commit_to(bench, volume_id)
    await commit_to(bench, fork_id)
    (own, shared), (parents, _) = [await bench.owner.log(each, 2) for each in (fork_id, volume_id)]
    assert (own.number, parents.number, shared) == (2, 2, await bench.owner.commit_record(volume_id, 1))
    assert own != parents
    found = [await bench.owner.commit_with_root(fork_id, each.root.hex()) for each in (own, shared, parents)]
    assert found == [own, shared, None]


async def test_an_object_counts_once_and_stays_while_any_head_needs_it(bench, volume_id):
    inherited = await bench.commit()
    fork_id = await fork_of(bench, volume_id, "try")
    taken, dropped = await commit_to(bench, fork_id), await commit_to(bench, fork_id, released=(inherited,))
    await commit_to(bench, volume_id, revived=(taken,), released=(inherited,))
    assert await size(bench, volume_id) == await size(bench, fork_id) == (300, 3)
    bench.seconds += 2 * DAY
    assert [await is_retained(bench, volume_id, each) for each in (inherited, taken, dropped)] == [True] * 3
    assert 1 in await bench.owner.kept_commits(volume_id)
    await bench.owner.delete_fork(fork_id, DeleteFork(None))
    assert await size(bench, volume_id) == (200, 2)
    assert await is_retained(bench, volume_id, dropped)
    bench.seconds += DAY
    assert [await is_retained(bench, volume_id, each) for each in (inherited, taken, dropped)] == [False, True, False]


async def test_a_fork_of_a_fork_pins_a_commit_of_whichever_head_made_it(bench, volume_id):
    first = await bench.commit()
    await bench.commit(released=(first,))
    fork_id = await fork_of(bench, volume_id, "outer")
    own = await commit_to(bench, fork_id)
    inner = [await fork_of(bench, fork_id, f"inner-{origin}", origin) for origin in (1, 3)]
    await commit_to(bench, fork_id, released=(own,))
    bench.seconds += 2 * DAY
    with pytest.raises(ConflictError, match="inner-1, inner-3"):
        await bench.owner.delete_fork(fork_id, DeleteFork(None))
    for each, object_id in zip(inner, (first, own), strict=True):
        assert await is_retained(bench, volume_id, object_id)
        await bench.owner.delete_fork(each, DeleteFork(None))
        assert not await is_retained(bench, volume_id, object_id)
    with pytest.raises(NotFoundError, match="older than"):
        await fork_of(bench, fork_id, "late", 1)
    with pytest.raises(InvalidError, match="in its parent"):
        await bench.owner.create_snapshot(fork_id, CreateSnapshot("old", 1))


async def test_a_fork_counts_against_the_volumes_limit(bench, volume_id):
    await bench.commit(600)
    with pytest.raises(CapacityError):
        await commit_to(bench, await fork_of(bench, volume_id, "try"), size=600)


async def test_a_merge_moves_the_target_and_the_base_or_neither(bench, volume_id):
    fork_id = await fork_of(bench, volume_id, "try")
    to_parent = CommitOnto(0, await bench.next_commit())
    bench.volume_id = base_id_of(fork_id)
    with pytest.raises(ConflictError):
        await bench.owner.merge_fork(fork_id, MergeFork(True, to_parent, await bench.next_commit(parent_number=7), 0))
    assert (await bench.owner.volume(volume_id)).latest is None
    await bench.owner.merge_fork(fork_id, MergeFork(True, to_parent, await bench.next_commit(), 0))
    [listed] = await bench.owner.forks(volume_id)
    assert ((await bench.owner.volume(volume_id)).latest.number, listed.base_number, listed.is_merged) == (1, 1, True)


async def test_what_is_refused(bench, volume_id, monkeypatch):
    fork_id = await fork_of(bench, volume_id, "try")
    assert (await bench.owner.create_fork(volume_id, CreateFork(fork_id, "try", 0))).record.fork_id == fork_id
    for request, error in (
        (CreateFork(new_fork_id(volume_id), "try", 0), ConflictError),
        (CreateFork(new_fork_id(volume_id), "a..b", 0), InvalidError),
        (CreateFork(new_fork_id(volume_id), "future", 1), NotFoundError),
        (CreateFork(fork_id, "again", 0), InvalidError),
        (CreateFork(base_id_of(fork_id), "base", 0), InvalidError),
        (CreateFork(new_fork_id(VolumeId.random()), "foreign", 0), InvalidError),
    ):
        with pytest.raises(error):
            await bench.owner.create_fork(volume_id, request)
    with pytest.raises(NotFoundError):
        await fork_of(bench, base_id_of(fork_id), "of-a-base")
    with pytest.raises(AuthError):
        await bench.other.delete_fork(fork_id, DeleteFork(None))
    await commit_to(bench, fork_id)
    with pytest.raises(ConflictError, match="not checked"):
        await bench.owner.delete_fork(fork_id, DeleteFork(0))
    for depth in range(2, MAX_DEPTH + 1):
        fork_id = await fork_of(bench, fork_id, f"deep-{depth}")
    with pytest.raises(CapacityError, match="8 deep"):
        await fork_of(bench, fork_id, "deeper")
    monkeypatch.setattr(forks, "MAX_FORKS", MAX_DEPTH)
    with pytest.raises(CapacityError, match="may have 8 forks"):
        await fork_of(bench, volume_id, "more")
