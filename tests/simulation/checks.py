"""What must hold: of every deletion as it happens, and of everything once the faults have ended."""

import stat
from collections import Counter
from contextlib import suppress

import trio
from pyfuse3 import FUSEError

from cbfs.chain.quota import stored_limit
from cbfs.errors import CbfsError
from cbfs.history.history import History
from cbfs.manifest import paths
from relay.shards import ShardStore
from tests.simulation.cheats import SMALL_QUOTA
from tests.simulation.cluster import PARAMETERS
from tests.simulation.faults import DAY
from tests.simulation.fork_operations import is_mounted, run_delete, run_merge
from tests.simulation.hosts import current_host
from tests.simulation.model import Promise, require
from tests.simulation.writers import read_whole
from tests.support.memory import contents

_PATIENCE = 150
_MOST_ROUNDS = 40


def _honest_indices(world, volume_id, object_id):
    indices, relays = range(world.erasure.total), world.honest_relays()
    return {at for at in indices if any(relay.shard_path(volume_id, object_id, at).exists() for relay in relays)}


def watch_deletions(world):
    """An honest relay may never take an object that is needed below K shards on honest relays."""
    delete = ShardStore.delete

    def watched(store, volume_id, object_id, index):
        before = _honest_indices(world, volume_id, object_id)
        delete(store, volume_id, object_id, index)
        left = _honest_indices(world, volume_id, object_id)
        if len(left) < min(len(before), world.erasure.k) and world.ledger.node:
            world.audit.catch_up()
            is_in_use = any(object_id in catalog for catalog in world.audit.catalogs_in_use())
            require(
                not is_in_use and not world.ledger.retains(volume_id, object_id),
                f"{current_host().name} deleted a shard that is needed: object {object_id.hex()[:16]} is left "
                f"with {len(left)} on honest relays, and its scheme is {world.erasure}",
            )

    ShardStore.delete = watched


async def _eventually(what, process, action):
    """With no fault left, it may fail for a while, as restarts and heartbeats take their time."""
    problem = f"it was still trying after {_PATIENCE} s"
    with trio.move_on_after(_PATIENCE):
        while True:

            async def attempt():
                try:
                    return [await action()]
                except (CbfsError, FUSEError, OSError) as error:
                    return f"{type(error).__name__}: {error}"

            with suppress(ConnectionError):
                if isinstance(outcome := await process.call(attempt), list):
                    return outcome[0]
                problem = outcome
            await trio.sleep(15)
    return require(False, f"{what}: {problem}")


async def _publish(mount):
    async def commit():
        while not mount.session:
            await trio.sleep(1)
        while mount.files.handles:
            mount.files.close(mount.files.handles.pop())
        mount.history.check_private(await mount.request(mount.files.private_versions))
        last = mount.history.last
        await mount.session.syncer.commit(None)
        mount.history.promise(last, Promise.LOSS_OF_THE_CACHE)
        require(mount.session.tree.state.is_clean, f"{mount.name} has changes left after a commit")
        require(not mount.session.tree.state.spool.size, f"{mount.name} keeps a spool that nothing needs")

    await _eventually(f"{mount.name} cannot publish", mount.process, commit)


def _checked_tree(model, view, read):
    """Each path with its mode and version, once its bytes have been checked."""
    contents(view, lambda extent: bytes(extent.length))
    found = dict(paths.listing(view, (), True))
    for inode in found.values():
        if stat.S_ISREG(inode.mode):
            model.check_file(inode, *read_whole(view, inode, read))
    return {path: (inode.mode, inode.version) for path, inode in found.items()}


async def _read_afresh(world, head):
    """Reads a head and its snapshots with no cache. Returns its latest tree."""

    async def read():
        async with world.program.volume(head.name) as volume:
            repository = volume.repository
            numbers = [each.commit_number for each in await History(repository).snapshots()]
            for number in (*numbers, volume.head.number):
                commit = await repository.commit(number)
                snapshot = repository.snapshot(commit)
                tree = await trio.to_thread.run_sync(_checked_tree, world.model, snapshot, repository.read_extent)
            return tree

    return await _eventually(f"{head.name} cannot be read", world.program.process, read)


async def _read_every_head(world):
    return {head.id: await _read_afresh(world, head) for head in world.audit.live}


async def _merge_every_fork(world):
    """Whatever has been collected, each fork can be merged, and then deleted without force unless it is mounted."""
    forker = world.forker
    for fork in reversed(world.audit.live[1:]):

        async def merge_and_delete(fork=fork):
            await run_merge(forker, fork, resolve="markers")
            if not is_mounted(world, fork):
                async with forker.volume(fork.name) as volume:
                    history = History(volume.repository)
                    for snapshot in await history.snapshots():
                        await history.delete_snapshot(snapshot.name)
                await run_delete(forker, fork)

        await _eventually(f"{fork.name} cannot be merged and deleted", forker.process, merge_and_delete)


async def _check_that_writers_agree(world, trees):
    for mount in world.mounts:
        await _publish(mount)

        async def look(mount=mount):
            shown = mount.session.tree
            return await mount.request(lambda: _checked_tree(world.model, shown.state.draft, shown.read_extent))

        shown = await _eventually(f"{mount.name} cannot read", mount.process, look)
        require(shown == trees[mount.head_id], f"{mount.name} disagrees")


def _disorder(world, volume_id, needed):
    """Each object that is needed must have each of its shards once, and there must be no others."""
    held = [relay.shards(volume_id) for relay in world.relays]
    found = Counter(shard for shards in held for shard in shards)
    wanted = Counter((object_id, index) for object_id in needed for index in range(world.erasure.total))
    doubled = [shard for shards in held for shard, count in Counter(name for name, _ in shards).items() if count > 1]
    for what, shards in (("missing", wanted - found), ("not collected", found - wanted), ("doubled up", doubled)):
        if shards:
            example = next(iter(shards))
            name = example[0] if isinstance(example, tuple) else example
            places = {
                relay.host.name + "*" * bool(relay.liar): [index for each, index in shards if each == name]
                for relay, shards in zip(world.relays, held, strict=True)
            }
            return f"{len(shards)} shards are {what}. Object {name.hex()[:16]}, needed: {name in needed}, has {places}"
    return None


async def _check_upkeep(world):
    for round_number in range(_MOST_ROUNDS):
        await world.hurry_upkeep()
        needed, small = world.audit.needed(), world.ledger.retained_objects(world.small_volume_id)
        if not (problem := _disorder(world, world.volume_id, needed) or _disorder(world, world.small_volume_id, small)):
            return
        if round_number % 3 == 0:
            world.skip(2 * DAY, ledger_runs=True)
        await trio.sleep(10)
    require(False, problem)


async def _check_repair(world):
    """Once M relays are gone for good, every spare one must come to hold a shard of each object."""
    needed = world.audit.needed()
    left = [relay for relay in world.active_relays() if relay.host.is_on]
    for _ in range(_MOST_ROUNDS if len(left) > world.erasure.k else 0):
        world.skip(2 * PARAMETERS.relay_dead_after, ledger_runs=True)
        await trio.sleep(1)
        await world.hurry_upkeep()
        found = Counter(name for name, _ in {shard for relay in left for shard in relay.shards(world.volume_id)})
        if all(found[object_id] >= min(len(left), world.erasure.total) for object_id in needed):
            return
    require(len(left) <= world.erasure.k, "the relays that were lost are not replaced")


async def check_the_end(world):
    for mount in world.mounts:
        await _publish(mount)
    await _check_upkeep(world)
    await _read_every_head(world)
    await _merge_every_fork(world)
    for head in world.audit.heads:
        world.model.check_nothing_is_lost(head)
    trees = await _read_every_head(world)
    await _check_that_writers_agree(world, trees)
    stored = world.ledger.volume(world.small_volume_id).raw_size_bytes
    require(stored <= stored_limit(SMALL_QUOTA), f"a volume with a quota of {SMALL_QUOTA} bytes has {stored}")
    await _check_upkeep(world)
    for relay in sorted(world.relays, key=lambda relay: not relay.liar)[: world.erasure.m]:
        relay.host.cut_power()
    require(await _read_every_head(world) == trees, "a head changed when M relays were lost")
    await _check_repair(world)
