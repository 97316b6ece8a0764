import pytest

from cbfs.chain.instructions import TopUpVolume
from cbfs.chain.records import Visibility, VolumeStatus
from cbfs.crypto.hashes import keccak256
from cbfs.errors import AuthError, CapacityError, ConflictError, IntegrityError, InvalidError
from cbfs.ids import Digest, ObjectId

DAY = 86_400


async def test_creating_a_volume_charges_the_fee_and_takes_the_reserve(bench):
    volume_id = await bench.create(reserve=500)
    await bench.other.submit(TopUpVolume(volume_id, 25))
    summary = await bench.owner.me()
    assert volume_id == keccak256(summary.address + b"data")
    assert (summary.account.balance, summary.balance_reserved, summary.volumes) == (100_000 - 1000 - 500, 525, 1)


@pytest.mark.parametrize("name", ["", ".a", "a.", "-a", "a-", "a b", "a/b", "é", "a" * 65, "a\n"])
async def test_a_bad_name_is_refused(bench, name):
    with pytest.raises(InvalidError, match="not a volume name"):
        await bench.create(name)


async def test_a_refused_creation_costs_nothing(bench):
    await bench.create("a" * 64)
    for name, changes, error in [
        ("a" * 64, {}, ConflictError),
        ("b", {"visibility": Visibility.PRIVATE}, InvalidError),
        ("b", {"quota_bytes": 1001}, InvalidError),
        ("b", {"charter_signature": bytes(65)}, AuthError),
        ("b", {"reserve": 99_000}, CapacityError),
    ]:
        with pytest.raises(error):
            await bench.create(name, **changes)
    assert (await bench.owner.me()).account.balance == 99_000
    await bench.create("b")
    await bench.create("c")
    with pytest.raises(CapacityError, match="3 volumes"):
        await bench.create("d")


async def test_a_deleted_volume_takes_no_commits_and_can_come_back_for_a_day(bench):
    volume_id = await bench.create()
    await bench.owner.delete_volume(volume_id)
    with pytest.raises(AuthError, match="DELETED"):
        await bench.commit()
    bench.seconds += DAY - 1
    assert (await bench.owner.undelete_volume(volume_id)).status is VolumeStatus.ACTIVE
    await bench.owner.delete_volume(volume_id)
    bench.seconds += DAY
    assert (await bench.owner.volume(volume_id)).volume.status is VolumeStatus.GARBAGE_COLLECTING
    with pytest.raises(ConflictError):
        await bench.owner.undelete_volume(volume_id)


async def test_only_the_owner_changes_a_volume(bench):
    volume_id = await bench.create()
    request = await bench.next_commit()
    for attempt in (
        lambda: bench.other.commit(volume_id, request),
        lambda: bench.other.delete_volume(volume_id),
        lambda: bench.other.undelete_volume(volume_id),
    ):
        with pytest.raises(AuthError, match="another account"):
            await attempt()


async def test_a_commit_is_a_compare_and_swap_that_applies_once(bench):
    volume_id = await bench.create()
    winner, loser = await bench.next_commit(), await bench.next_commit()
    state = await bench.owner.commit(volume_id, winner)
    assert (state.volume.manifest_root, state.volume.effective_size_bytes) == (winner.root, 150)
    same_id, wrong_root = (
        await bench.next_commit(commit_id=winner.commit_id),
        await bench.next_commit(parent_root=Digest.random()),
    )
    for request in (loser, winner, same_id, wrong_root):
        with pytest.raises(ConflictError):
            await bench.owner.commit(volume_id, request)
    assert await bench.owner.find_commit(volume_id, winner.commit_id) == state.latest
    assert await bench.owner.find_commit(volume_id, loser.commit_id) is None


async def test_a_root_cannot_name_what_may_have_been_collected(bench):
    await bench.create()
    first, second = await bench.commit(), await bench.commit()
    await bench.commit(released=(first, second))
    bench.seconds += DAY // 2
    await bench.commit(revived=(first,))
    bench.seconds += DAY // 2
    with pytest.raises(IntegrityError, match="released too long ago"):
        await bench.commit(revived=(second,))
    with pytest.raises(IntegrityError, match="uploaded too long ago"):
        await bench.commit(uploaded_since=0)
    for changes in (
        {"released": (second,)},
        {"revived": (first,)},
        {"released": (ObjectId.random(),)},
        {"uploaded": ()},
    ):
        with pytest.raises(InvalidError):
            await bench.commit(**changes)


async def test_a_volume_cannot_grow_past_its_limits(bench):
    await bench.create()
    large = await bench.commit(1000)
    with pytest.raises(CapacityError):
        await bench.commit(1)
    await bench.commit(1, released=(large,))
    for _ in range(4):
        await bench.commit(1)
    with pytest.raises(CapacityError, match="5 objects"):
        await bench.commit(1)
