"""What is done with forks. One program does it, while the mounts and the other programs write in any head."""

from cbfs.errors import NotFoundError
from cbfs.forks.results import MergeConflictError
from tests.simulation.heads import Merge, Undo
from tests.simulation.model import require
from tests.simulation.operations import DIRECTORIES, operation, put, remove_recursively, shared_path
from tests.simulation.writers import VOLUME

_NAMES = ("x", "y", "z")


def _short_name(head):
    return head.name.partition("@")[2] or None


def _some(chance, heads):
    if not heads:
        raise NotFoundError("there is no such head yet")
    return chance.choice(heads)


def is_mounted(world, head):
    return any(mount.head_id == head.id for mount in world.mounts)


def _unmounted_leaves(world):
    live = world.audit.live
    return [head for head in live if not is_mounted(world, head) and all(each.parent is not head for each in live)]


def _message_for(world, request):
    message = f"request {len(world.audit.requests)}"
    world.audit.requests[message] = request
    return message


async def run_merge(program, fork, *, into_parent=True, path="", resolve=None):
    world = program.world
    source, target = (fork, fork.parent) if into_parent else (fork.parent, fork)
    merge = Merge(source, target, path, resolve, source.number)
    async with program.connect() as client:
        forks = await client.forks(VOLUME)
        run = forks.merge if into_parent else forks.update
        world.is_merging = True
        world.merge_begins.unpark()
        try:
            result = await run(
                _short_name(fork), [path] if path else [], resolve=resolve, message=_message_for(world, merge)
            )
        except MergeConflictError:
            world.counts["merges refused for a conflict"] += 1
            merge.was_refused = True
            require(resolve is None and merge.commit is None, f"{merge} raised a conflict, after commit {merge.commit}")
            raise
        finally:
            world.is_merging = False
    if world.audit.catch_up() and not fork.is_deleted:
        require(result.commit == merge.commit, f"{merge} reports commit {result.commit}, and made {merge.commit}")
        if not merge.has_landed:
            world.audit.rules.merge(merge)


async def run_delete(program, fork, *, force=False):
    fork.may_be_deleted, fork.may_be_forced = True, fork.may_be_forced or force
    async with program.connect() as client:
        await (await client.forks(VOLUME)).delete(_short_name(fork), force=force)
    require(not program.world.audit.catch_up() or fork.is_deleted, f"{fork.name} is still there after its deletion")


@operation("forker", 5)
async def create_fork(program, chance):
    live = program.world.audit.live
    name = _some(chance, [name for name in _NAMES if name not in map(_short_name, live)])
    parent = chance.choice(live)
    ref = chance.choice(["HEAD", "HEAD", f"HEAD~{chance.randrange(4)}", chance.randint(0, parent.number)])
    async with program.connect() as client:
        await (await client.forks(VOLUME)).create(name, ref, parent=_short_name(parent))


@operation("forker", 5)
async def write_in_a_fork(program, chance):
    world = program.world
    fork = _some(chance, [head for head in world.audit.live if not is_mounted(world, head)])
    await chance.choice([put, put, put, remove_recursively])(program, chance, fork)


@operation("forker", 10)
async def merge_or_update(program, chance):
    await run_merge(
        program,
        _some(chance, program.world.audit.live[1:]),
        into_parent=chance.random() < 0.6,
        path=chance.choice(["", "", "", chance.choice(DIRECTORIES), chance.choice(DIRECTORIES), shared_path(chance)]),
        resolve=chance.choice([None, None, None, "markers", "markers", "ours", "theirs"]),
    )


def _private_files(tree):
    return {path: version for path, version in tree.items() if path.startswith("own-")}


@operation("forker", 2)
async def undo_a_merge(program, chance):
    """It leaves the mounts' private directories alone, since the model knows their every state."""
    world = program.world
    head = _some(chance, [head for head in world.audit.live if head.last_merge])
    source, since = head.last_merge.source, head.last_merge.commit - 1
    may_be_whole = not is_mounted(world, head) and _private_files(head.trees[since]) == _private_files(head.tree)
    changed = {path.split("/")[0] for path, _ in head.trees[since + 1].items() - head.trees[since].items()}
    path = "" if may_be_whole else _some(chance, sorted(changed.intersection(DIRECTORIES)))
    async with program.connect() as client:
        history = await client.history(head.name)
        await history.undo(path, since=since, message=_message_for(world, Undo(since)))
    if not source.is_deleted and chance.random() < 0.6:
        into_parent = source.parent is head
        await run_merge(program, source if into_parent else head, into_parent=into_parent, resolve="markers")


@operation("forker", 2)
async def delete_fork(program, chance):
    await run_delete(program, _some(chance, _unmounted_leaves(program.world)), force=chance.random() < 0.4)


@operation("forker", 1)
async def merge_and_delete(program, chance):
    fork = _some(chance, _unmounted_leaves(program.world))
    await run_merge(program, fork, resolve=chance.choice([None, "markers"]))
    await run_delete(program, fork)
