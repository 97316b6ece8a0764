import shutil
from dataclasses import replace

import pytest

from cbfs.chain.custody import ForkMark, ForkSurvey, ForkSurveyQuery, GcStatus, MarkStatus, SurveyQuery
from cbfs.chain.forks import CreateFork, DeleteFork, ForkStart, RecoverFork, base_id_of, new_fork_id, shared_prefix
from cbfs.chain.names import PAYLOAD_VOLUME
from cbfs.chain.quota import stored_limit
from cbfs.chain.records import VolumeState
from cbfs.chain.requests import AddedObject, RecoveredObjects
from cbfs.chain.volume_id import volume_id_of
from cbfs.errors import AuthError, CapacityError, ConflictError, IntegrityError, InvalidError, NotFoundError
from cbfs.ids import Digest, NodeId
from cbfs.relays.pointer import RootPointer, SignedPointer
from ledger.rules import tombstones
from tests.support.depot import Depot
from tests.support.supply import assert_conserved


@pytest.fixture
async def depot(tmp_path):
    with Depot(tmp_path / "ledger", released_object_retention=100, volume_delete_grace=10, rent_epoch=50) as opened:
        await opened.create()
        yield opened
        assert_conserved(opened.node)


async def pointer(depot, signer=0, number=None, **changes):
    state = await depot.owner.volume(depot.volume_id)
    commit = state.latest if number is None else replace(state.latest, number=number)
    unsigned = RootPointer(replace(state.volume, **changes), commit)
    return SignedPointer(unsigned, await depot.identities[signer].sign_pointer(unsigned))


def lose(depot, backup=None):
    depot.close()
    for name in ("state", "log"):
        shutil.rmtree(depot.directory / name)
        if backup:
            shutil.copytree(backup / name, depot.directory / name)
    depot.start()


async def begin(client, signed):
    return await client.post(VolumeState, "/ras/recovery", signed, challenged=True)


async def add(depot, *objects, is_last=True, size=100, client=None):
    page = RecoveredObjects(tuple(AddedObject(each, size, Digest.random()) for each in objects), is_last)
    return (await (client or depot.owner).post(VolumeState, f"/ras/volumes/{depot.volume_id}/recovery", page)).volume


async def test_a_new_ledger_takes_the_volume_in_pages_and_is_in_doubt_until_the_last(depot):
    first, second = await depot.commit(), await depot.commit()
    signed, mark = await pointer(depot), await depot.mark()
    lose(depot)
    assert (await depot.survey(marks=[mark])).may_lack_commits
    for _ in range(2):
        assert (await begin(depot.owner, signed)).latest.root == mark.root
        await add(depot, first, first, is_last=False)
    assert (await depot.survey(marks=[mark])).may_lack_commits
    with pytest.raises(AuthError, match="half recovered"):
        await depot.commit()
    with pytest.raises(AuthError, match="another account"):
        await add(depot, client=depot.other)
    volume = await add(depot, first, second)
    assert (volume.object_count, volume.raw_size_bytes, await depot.mark()) == (2, 200, mark)
    assert not (await depot.survey(marks=[mark])).may_lack_commits
    with pytest.raises(ConflictError, match="not behind"):
        await begin(depot.owner, signed)
    with pytest.raises(ConflictError, match="not being recovered"):
        await add(depot)
    await depot.commit(released=(first,))
    assert [each.number for each in await depot.owner.log(depot.volume_id, 3)] == [3, 2]


async def test_an_old_backup_is_brought_forward_and_releases_what_is_no_longer_named(depot, tmp_path):
    kept, dropped = await depot.commit(), await depot.commit()
    shutil.copytree(depot.directory, tmp_path / "backup")
    new = await depot.commit(released=(dropped,))
    signed, mark = await pointer(depot), await depot.mark()
    lose(depot, tmp_path / "backup")
    assert (await depot.survey(marks=[mark])).may_lack_commits
    relay = await depot.add_relay()
    await depot.claim(relay, kept)
    await begin(depot.owner, signed)
    depot.advance(600)
    await add(depot, kept, new)
    survey = await depot.survey(kept, new, dropped, marks=[mark], node_id=relay)
    assert [each.status for each in survey.objects] == [GcStatus.LIVE, GcStatus.LIVE, GcStatus.EXPIRED]
    assert (survey.may_lack_commits, survey.objects[0].claimed_index) == (False, 0)


@pytest.mark.parametrize("is_used", [False, True])
async def test_a_new_volume_of_the_same_name_gives_way_only_if_it_has_no_commit(depot, is_used):
    await depot.commit()
    signed, mark = await pointer(depot), await depot.mark()
    lose(depot)
    depot.seconds += 1
    await depot.create(reserve=70)
    if is_used:
        await depot.commit()
        with pytest.raises(IntegrityError, match="commits of its own"):
            await begin(depot.owner, signed)
    else:
        assert (await begin(depot.owner, signed)).volume.balance_reserved == 70
    assert (await depot.mark() == mark) != is_used


async def test_a_deleted_volume_is_not_brought_back(depot):
    await depot.commit()
    signed = await pointer(depot, number=9)
    await depot.owner.delete_volume(depot.volume_id)
    for height in (5, 20, 60):
        depot.advance(height)
        with pytest.raises(ConflictError):
            await begin(depot.owner, signed)
    assert await depot.owner.volumes() == ()


async def test_no_pointer_lets_one_account_move_the_volume_of_another(depot):
    await depot.commit()
    before, true = await depot.volume(), await pointer(depot, number=9)
    for signed in (true, await pointer(depot, 1, 9), await pointer(depot, 1, 9, owner=depot.identities[1].address)):
        with pytest.raises(AuthError):
            await begin(depot.other, signed)
    with pytest.raises(AuthError, match="not signed"):
        await begin(depot.owner, replace(true, pointer=(await pointer(depot, number=10)).pointer))
    assert await depot.volume() == before


async def test_recovery_keeps_the_limits_of_a_commit(depot):
    stored = await depot.commit()
    secrets = {"volume_name": PAYLOAD_VOLUME, "volume_id": volume_id_of(depot.identities[0].address, PAYLOAD_VOLUME)}
    for changes in ({"number": 0}, {"number": 2**64 - 1}, secrets):
        with pytest.raises(InvalidError, match="could have taken"):
            await begin(depot.owner, await pointer(depot, **changes))
    await begin(depot.owner, await pointer(depot, number=2))
    with pytest.raises(CapacityError, match="larger"):
        await add(depot, stored, size=2**64 - 1)


async def test_a_volume_over_the_limit_of_its_quota_is_recovered_whole_and_has_room_to_change(depot):
    await depot.create("small", quota_bytes=1000)
    head = await depot.commit()
    signed = await pointer(depot)
    lose(depot)
    await begin(depot.owner, signed)
    assert (await add(depot, head, size=1_000_000)).raw_size_bytes == 1_000_000
    await depot.commit(stored_limit(1000))
    with pytest.raises(CapacityError, match="quota"):
        await depot.commit(1)


async def test_a_pointer_cannot_bring_oversized_fields_into_the_state(depot):
    await depot.commit()
    state = await depot.owner.volume(depot.volume_id)
    commit, head = state.latest, state.latest.head
    pack = replace(head.pack, descriptor=replace(head.pack.descriptor, object_path="x" * 1000))
    lose(depot)
    for bloated in (replace(commit, path_prefix="/" * 5000), replace(commit, head=replace(head, pack=pack))):
        unsigned = RootPointer(state.volume, bloated)
        with pytest.raises(InvalidError, match="at most"):
            await begin(depot.owner, SignedPointer(unsigned, await depot.identities[0].sign_pointer(unsigned)))


async def committed_fork(depot, name):
    """Returns the mark of a new fork's one commit."""
    volume_id, fork_id = depot.volume_id, new_fork_id(depot.volume_id)
    await depot.owner.create_fork(volume_id, CreateFork(fork_id, name, 0))
    depot.volume_id, depot.seconds = fork_id, depot.seconds + 1
    await depot.commit()
    depot.volume_id, state = volume_id, await depot.owner.volume(fork_id)
    return ForkMark(state.volume.created_at_ms, fork_id, 1, state.latest.root, state.latest.time_ms)


async def statuses(depot, *marks):
    query = ForkSurveyQuery(SurveyQuery(NodeId.random(), depot.volume_id, (), ()), marks)
    answer = await depot.other.post(ForkSurvey, "/ras/fork-survey", query)
    assert answer.survey.may_lack_commits == (MarkStatus.MISSING in answer.statuses)
    return [each.name for each in answer.statuses]


def rows_with(depot, key):
    with depot.node._state.reading() as state:
        return {bytes(each).partition(key)[0] for each, _ in state.cursor() if key in bytes(each)}


async def test_a_deleted_fork_is_told_from_a_lost_one_with_few_rows_and_a_purge_clears_them(depot, monkeypatch):
    monkeypatch.setattr(tombstones, "MAX_TOMBSTONES", 2)
    *deleted, kept = [await committed_fork(depot, name) for name in "abcd"]
    for mark in deleted:
        await depot.owner.delete_fork(mark.head_id, DeleteFork(None))
    assert [bool(rows_with(depot, mark.head_id)) for mark in deleted] == [False, True, True]
    assert await statuses(depot, *deleted, kept) == ["OBSOLETE"] * 3 + ["KNOWN"]
    later = [mark._replace(commit_number=2, time_ms=kept.time_ms + 1) for mark in (*deleted, kept)]
    assert await statuses(depot, *later, kept._replace(root=Digest.random())) == ["MISSING"] * 5
    await depot.owner.delete_volume(depot.volume_id)
    depot.advance(200)
    assert await statuses(depot, *deleted, kept, later[-1]) == ["OBSOLETE"] * 4 + ["MISSING"]
    left = {b"ras:ended:", b"ras:ended-at:", b"ras:last-fork-commit:"}
    assert rows_with(depot, shared_prefix(depot.volume_id)) == left


async def test_a_new_volume_that_has_a_fork_does_not_give_way(depot):
    await depot.commit()
    signed = await pointer(depot)
    lose(depot)
    depot.seconds += 1
    await depot.create()
    await committed_fork(depot, "a")
    with pytest.raises(IntegrityError, match="forks or commits"):
        await begin(depot.owner, signed)


async def test_only_a_fork_of_the_callers_own_volume_is_recovered(depot):
    theirs = (await committed_fork(depot, "a")).head_id
    await depot.create("other")
    volume = await depot.volume()
    good = ForkStart(new_fork_id(volume.volume_id), "a", volume.volume_id, 0, None)
    for changes, kind in [
        ({"fork_id": theirs}, InvalidError),
        ({"fork_id": volume.volume_id}, InvalidError),
        ({"fork_id": base_id_of(good.fork_id)}, InvalidError),
        ({"parent_id": theirs}, NotFoundError),
        ({"name": "../a"}, InvalidError),
    ]:
        request = RecoverFork(volume, replace(good, **changes), False, None)
        with pytest.raises(kind):
            await depot.owner.post(VolumeState, "/ras/fork-recovery", request, challenged=True)
    assert await depot.owner.forks(volume.volume_id) == ()
