"""What goes wrong. To add a fault, write a function and mark it with how often it comes.

A fault is a context manager, and lasts for its block. One that finds nothing to do raises NotPossible, and is
not counted.
"""

from contextlib import asynccontextmanager, contextmanager, suppress

import trio

from cbfs.chain.custody import DrainRelay, ReinstateRelay
from cbfs.errors import CbfsError
from tests.simulation.model import Promise

FAULTS = {}
DAY = 86_400
_USUAL_MERGE_SECONDS = 0.5
_claimed = set()


class NotPossible(Exception):
    pass


def fault(weight):
    def register(function):
        FAULTS[asynccontextmanager(function)] = weight
        return function

    return register


@contextmanager
def changed(target, name, value):
    """No other fault of its kind may have the target."""
    usual, claim = getattr(target, name), (id(target), name)
    if claim in _claimed:
        raise NotPossible
    _claimed.add(claim)
    setattr(target, name, value)
    try:
        yield
    finally:
        setattr(target, name, usual)
        _claimed.remove(claim)


@contextmanager
def _paused(process):
    process.pause()
    try:
        yield
    finally:
        process.resume()


@contextmanager
def _held_down(process):
    process.holds += 1
    try:
        yield
    finally:
        process.holds -= 1


@contextmanager
def _cut_off(world, some):
    pairs = [frozenset((one, other)) for one in some for other in world.hosts if other not in some]
    for pair in pairs:
        world.network.cuts[pair] += 1
    try:
        yield
    finally:
        for pair in pairs:
            world.network.cuts[pair] -= 1


async def _at_a_bad_moment(host, chance, strike):
    """Between two of the next changes to its disk, or after a few seconds if there are none."""
    has_struck = trio.Event()
    with changed(host.disk, "countdown", chance.randrange(12)):
        host.disk.on_countdown = lambda: strike() or has_struck.set()
        with trio.move_on_after(chance.uniform(0, 8)):
            await has_struck.wait()
    if not has_struck.is_set():
        strike()


@fault(6)
async def kill(world, chance):
    process = chance.choice(world.some_host(chance).processes)
    if not process.is_alive:
        raise NotPossible
    with _held_down(process):
        await _at_a_bad_moment(process.host, chance, process.kill)
        yield


@fault(6)
async def power_cut(world, chance):
    host, was_on = world.some_host(chance), []
    mount = next((mount for mount in world.mounts if mount.host is host), None)

    def strike():
        was_on.append(host.is_on)
        host.cut_power(lambda: mount and mount.history.crash(Promise.POWER_CUT))

    await _at_a_bad_moment(host, chance, strike)
    if was_on != [True]:
        raise NotPossible
    try:
        yield
    finally:
        await host.power_on()


@fault(5)
async def failed_sync(world, chance):
    with changed(world.some_host(chance).disk, "failing_syncs", chance.choice([1, 1, 2, 10])):
        yield


@fault(4)
async def full_disk(world, chance):
    with changed(world.some_host(chance).disk, "free", chance.choice([0, 1000, 50_000])):
        yield


@fault(2)
async def slow_disk(world, chance):
    with changed(world.some_host(chance), "sluggishness", chance.choice([0.05, 1])):
        yield


@fault(1)
async def lost_cache(world, chance):
    mount = chance.choice(world.mounts)
    with _held_down(mount.process), _held_down(mount.worker_process):
        mount.process.kill()
        mount.worker_process.kill()
        while any(process.is_unwinding for process in mount.host.processes):
            await trio.sleep(0.1)
        mount.history.crash(Promise.LOSS_OF_THE_CACHE)
        mount.host.disk.wipe(mount.settings.directory)
    yield


def _evict_all(mount):
    for kind in ("data", "metadata"):
        for path in (mount.settings.directory / "objects" / kind).glob("*"):
            if not path.name.endswith(".part"):
                path.unlink()


@fault(3)
async def evicted_objects(world, chance):
    _evict_all(chance.choice(world.mounts))
    yield


@fault(2)
async def lost_shards(world, chance):
    """But for those that an object could not do without, which would be more than M failures."""
    relay = chance.choice(world.relays)
    others = [set(other.shards(world.volume_id)) for other in world.honest_relays() if other is not relay]
    elsewhere = set().union(*others)
    spare = [
        (object_id, index)
        for object_id, index in relay.shards(world.volume_id)
        if sum((object_id, each) in elsewhere for each in range(world.erasure.total)) > world.erasure.k
    ]
    if not spare:
        raise NotPossible
    for shard in chance.sample(spare, chance.randint(1, len(spare))):
        relay.shard_path(world.volume_id, *shard).unlink()
    yield


@fault(4)
async def lost_messages(world, chance):
    with changed(world.some_host(chance), "loss", chance.choice([0.02, 0.2])):
        yield


@fault(4)
async def late_messages(world, chance):
    with changed(world.some_host(chance), "lateness", chance.choice([0.02, 0.2])):
        yield


@fault(4)
async def repeated_messages(world, chance):
    with changed(world.some_host(chance), "repetition", chance.choice([0.1, 0.5])):
        yield


@fault(4)
async def partition(world, chance):
    with _cut_off(world, chance.sample(world.hosts, chance.randint(1, len(world.hosts) // 2))):
        yield


@fault(4)
async def slow_link(world, chance):
    with changed(world.some_host(chance), "rate", chance.choice([4000, 125_000])):
        yield


@fault(4)
async def pause(world, chance):
    with _paused(chance.choice(world.some_host(chance).processes)):
        yield


@fault(3)
async def clock_jump(world, chance):
    with changed(world.some_host(chance), "clock_offset", chance.choice([-1, 1]) * chance.choice([20, 3600, 40 * DAY])):
        yield


@fault(0.3)
async def everything_paused_for_days(world, chance):
    world.skip(chance.uniform(2, 9) * DAY, ledger_runs=False)
    yield


async def _days_go_by(world, chance):
    await world.hurry_upkeep()
    world.skip(chance.uniform(2, 9) * DAY, ledger_runs=True)
    await trio.sleep(10)
    await world.hurry_upkeep()


@fault(0.7)
async def mount_away_for_days(world, chance):
    """It works offline while the others go on, and by its return the relays have collected what they may."""
    mount = chance.choice(world.mounts)
    with _cut_off(world, [mount.host]):
        yield
        await trio.sleep(chance.uniform(5, 40))
        await _days_go_by(world, chance)
        if chance.random() < 0.7:
            _evict_all(mount)
            mount.process.kill()


async def _into_a_merge(world, chance):
    """A merge is so short that other faults seldom begin within one."""
    with trio.move_on_after(20):
        await world.merge_begins.park()
        await trio.sleep(chance.uniform(0, _USUAL_MERGE_SECONDS))
        if world.is_merging:
            return
    raise NotPossible


@fault(5)
async def kill_during_a_merge(world, chance):
    await _into_a_merge(world, chance)
    chance.choice([world.forker, world.forker, world.ledger]).process.kill()
    yield


@fault(2)
async def pause_during_a_merge(world, chance):
    """The other writers get in first, and sometimes what the merge has read or sent is collected."""
    await _into_a_merge(world, chance)
    with _paused(world.forker.process):
        yield
        if chance.random() < 0.3:
            await _days_go_by(world, chance)


@fault(0.5)
async def drain(world, chance):
    """It is taken back afterwards, unless another fault gets in the way."""
    relay = chance.choice(world.relays)

    async def submit(instruction):
        with suppress(CbfsError):
            if relay.running:
                await relay.running.context.ledger.submit(instruction(relay.keys.node_id))

    async def ask_for(instruction):
        with suppress(ConnectionError):
            await relay.process.call(submit, instruction)

    if not world.ledger.node or len(world.active_relays()) <= world.erasure.total:
        raise NotPossible
    with changed(world, "draining", relay):
        await ask_for(DrainRelay)
        yield
        await trio.sleep(chance.uniform(0, 100))
        await ask_for(ReinstateRelay)
