from tests.support.custody import committed, records


async def test_the_same_bytes_written_again_are_new_objects(grid):
    volume, content = await grid.client.create("data"), bytes(range(256)) * 400
    seen = []
    for _ in range(2):
        await committed(volume, {"file": content})
        seen.append(set(records(grid, 0, volume)))
    assert len(seen[1] - seen[0]) == len(seen[0]) == 3
