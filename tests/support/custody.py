"""A grid whose relays do their upkeep when a test says so, and the checks that end such a test."""

from tests.support.grid import open_grid
from tests.support.trees import noise

DAY = 86_400
PAST_A_DAY = DAY + DAY // 4
"""Beyond every window that ends in deletion, with the relays' margin."""

PAST_DEATH = 700
FILES = {"file": noise(100_000)}
_NEVER = 10**9


def quiet_grid(path, wallet=None, **parameters):
    return open_grid(path, wallet, **{"por_challenge_interval": _NEVER} | parameters)


async def filled(grid, files=FILES, name="data", **options):
    return await committed(await grid.client.create(name, **options), files)


async def committed(volume, files):
    for path, content in files.items():
        await volume.put(path, content)
    await volume.commit()
    return volume


def records(grid, index, volume):
    store, volume_id = grid.context(index).records, volume.info.volume_id
    return {each: store.placement(volume_id, each) for each in store.objects(volume_id)}


def rot_records(grid, index, *tables):
    with grid.context(index).records._database.writing() as transaction:
        keys = [key for key, _ in transaction.cursor() if key.startswith(tables)]
        for key in keys:
            transaction.put(key, b"\1rot")
    return len(keys)


def head_holders(grid, volume):
    """The relays that first took the newest commit's head, by the index of their shard."""
    return [grid.index_of(node_id) for _, node_id in sorted(volume.repository.state.latest.head.pack.holders)]


def shards_on_disk(grid):
    return {path: path.read_bytes() for index in grid.running() for path in grid.shard_files(index)}


def is_in_order(grid, volume):
    """Each object has one record, which every relay in it has, with the one shard that it names and no other."""
    held = {index: records(grid, index, volume) for index in grid.running()}
    expected = set()
    for record in {record for each in held.values() for record in each.values()}:
        places = {grid.index_of(node_id): shard for shard, node_id in record.assignments}
        knowing = {index for index, each in held.items() if each.get(record.object_id) == record}
        if knowing != places.keys() or len(places) != record.layout.erasure.total:
            return False
        expected |= {(index, f"{record.object_id.hex()}.{shard}") for index, shard in places.items()}
    return expected == {(index, path.name) for index in grid.running() for path in grid.shard_files(index)}


async def rounds_until(grid, condition, most=30):
    for _ in range(most):
        await grid.upkeep()
        if condition():
            return
    raise AssertionError(f"the condition did not hold after {most} rounds")


async def assert_whole(grid, files=FILES, name="data"):
    """As a client that has seen nothing before."""
    async with grid.connect(grid.identity) as client:
        volume = await client.open(name)
        assert {entry.path: await volume.get(entry.path) for entry in await volume.list()} == files
        assert (await volume.verify()).healthy
