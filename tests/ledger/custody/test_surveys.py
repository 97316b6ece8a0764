import pytest

from cbfs.chain.custody import MAX_SURVEYED, GcStatus
from cbfs.chain.requests import CreateSnapshot
from cbfs.errors import InvalidError
from cbfs.ids import Digest, ObjectId, VolumeId

pytestmark = pytest.mark.parameters(released_object_retention=100, volume_delete_grace=100)


async def test_an_object_expires_by_the_logged_height_unless_a_snapshot_needs_it(depot):
    async def statuses():
        return [each.status for each in (await depot.survey(live, kept, loose, ObjectId.random())).objects]

    await depot.create()
    kept = await depot.commit()
    await depot.owner.create_snapshot(depot.volume_id, CreateSnapshot("kept", 1))
    loose = await depot.commit()
    live = await depot.commit(77, released=(kept, loose))
    assert (await depot.survey(live)).objects[0].ciphertext_size == 77
    depot.advance(99)
    depot.seconds = 500
    assert await statuses() == [GcStatus.LIVE, GcStatus.RETAINED, GcStatus.RETAINED, GcStatus.UNKNOWN]
    depot.advance(500)
    assert await statuses() == [GcStatus.LIVE, GcStatus.RETAINED, GcStatus.EXPIRED, GcStatus.UNKNOWN]
    await depot.owner.delete_snapshot(depot.volume_id, "kept")
    assert await statuses() == [GcStatus.LIVE, GcStatus.EXPIRED, GcStatus.EXPIRED, GcStatus.UNKNOWN]
    with pytest.raises(InvalidError):
        await depot.survey(*[live] * (MAX_SURVEYED + 1))


async def test_a_volume_ends_by_the_logged_height(depot):
    await depot.create()
    await depot.commit()
    mark = await depot.mark()
    await depot.owner.delete_volume(depot.volume_id)
    depot.seconds = 100
    assert (await depot.survey()).incarnation == mark.incarnation
    depot.advance(100)
    survey = await depot.survey(marks=[mark])
    assert (survey.incarnation, survey.ended_incarnations, survey.may_lack_commits) == (
        None,
        (mark.incarnation,),
        False,
    )
    assert (await depot.survey(marks=[mark._replace(incarnation=mark.incarnation + 1)])).may_lack_commits


async def test_a_ledger_that_is_new_behind_or_on_another_branch_is_in_doubt(depot):
    assert (await depot.survey(volume_id=VolumeId.random())).may_lack_commits
    await depot.create()
    await depot.commit()
    older = await depot.mark()
    await depot.commit()
    latest = await depot.mark()
    assert not (await depot.survey(marks=[older, latest])).may_lack_commits
    for change in ({"commit_number": 3}, {"root": Digest.random()}, {"incarnation": 1}):
        assert (await depot.survey(marks=[older, latest._replace(**change)])).may_lack_commits
