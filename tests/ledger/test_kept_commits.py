from cbfs.chain.requests import CreateSnapshot
from cbfs.errors import NotFoundError
from tests.support.ledger import Bench


async def can_be_named(bench, number):
    try:
        await bench.owner.create_snapshot(bench.volume_id, CreateSnapshot("probe", number))
    except NotFoundError:
        return False
    await bench.owner.delete_snapshot(bench.volume_id, "probe")
    return True


async def test_the_commits_listed_as_kept_are_those_that_a_snapshot_can_name(tmp_path):
    with Bench(tmp_path, released_object_retention=25) as bench:
        await bench.create()
        for latest in range(1, 8):
            bench.seconds += 10
            await bench.commit()
            if latest == 2:
                await bench.owner.create_snapshot(bench.volume_id, CreateSnapshot("second", 2))
            kept = await bench.owner.kept_commits(bench.volume_id)
            numbers = [number for number in range(latest + 1) if number in kept]
            assert numbers == [number for number in range(latest + 1) if await can_be_named(bench, number)]
        assert numbers == [0, 2, 4, 5, 6, 7]
