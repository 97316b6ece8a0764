"""Recovers a fork and its merge base. Each is a head, whose objects then come in pages as a volume's do."""

from dataclasses import replace

from cbfs.chain.forks import MAX_FORKS, ForkStart, OriginObjects, RecoverFork, base_id_of
from cbfs.chain.names import check_fork_name
from cbfs.chain.records import Release, VolumeState
from cbfs.database import ordinal
from cbfs.errors import CapacityError, ConflictError, InvalidError, NotFoundError
from cbfs.ids import EMPTY_ROOT, Address, VolumeId
from ledger.context import Context
from ledger.rules import commits, forks, heads, recovery, retention, tombstones, volumes
from ledger.rules.heads import BRANCHES, Head
from ledger.rules.objects import ObjectChanges

_MOST_FORKS = 2 * MAX_FORKS
"""A backup can be full of forks that were deleted later, and only their owner can tell which."""


def _spare_name(name: str, fork_id: VolumeId) -> str:
    return f"{name[:47]}-{fork_id[-9:-1].hex()}"


def _free_name(context: Context, volume_id: VolumeId, start: ForkStart) -> str:
    """Of two forks with one name, the newer keeps it. The older was probably deleted, but that is only a guess."""
    holder = forks.FORKS.get(context.state, volume_id + check_fork_name(start.name).encode())
    if holder is None:
        return start.name
    is_older = start.created_at_ms < holder.created_at_ms
    spare = _spare_name(start.name, start.fork_id if is_older else holder.fork_id)
    if forks.FORKS.get(context.state, volume_id + spare.encode()):
        raise CapacityError(f"the names {start.name} and {spare} are both taken; delete one of those forks")
    if is_older:
        return spare
    forks.rename(context, volume_id, holder, spare)
    return start.name


def _recreate(context: Context, volume_id: VolumeId, start: ForkStart) -> None:
    if heads.volume_id_of(context, start.parent_id) != volume_id:
        raise NotFoundError("the fork's parent has not been recovered")
    if len(forks.of_volume(context, volume_id)) >= _MOST_FORKS:
        raise CapacityError(f"the volume has {_MOST_FORKS} forks; delete some, and run `cbfs recover` again")
    start = replace(start, name=_free_name(context, volume_id, start))
    forks.add(context, heads.existing(context, start.parent_id), start)
    volumes.RECOVERING.put(context.state, start.fork_id, True)
    for head_id in (start.fork_id, base_id_of(start.fork_id)):
        tombstones.TOMBSTONES.delete(context.state, volume_id + head_id)
        if start.origin:
            commits.append(context, head_id, replace(start.origin, height=context.height))
            retention.PINS.put(context.state, head_id + ordinal(start.origin.number) + start.fork_id, True)


def _back_to_origin(context: Context, base: Head, origin: int) -> Head:
    if last := forks.last_own_commit(context, base):
        tombstones.add(context, base.volume.volume_id, base.head_id, last)
    base, kept = recovery.release_all(context, base), commits.COMMITS.get(context.state, base.head_id + ordinal(origin))
    for table in (commits.COMMITS, commits.COMMIT_IDS, commits.ROOTS):
        table.clear(context.state, base.head_id)
    if kept:
        commits.append(context, base.head_id, kept)
    volumes.RECOVERING.delete(context.state, base.head_id)
    root = commits.record(context, base.head_id, origin).root if origin else EMPTY_ROOT
    return heads.save(context, replace(base, volume=replace(base.volume, commit_number=origin, manifest_root=root)))


def begin(context: Context, caller: Address, request: RecoverFork) -> VolumeState:
    """Returns the state of the head, or raises ConflictError if there is nothing to recover."""
    forks.check_activated(context)
    start, commit = request.start, request.commit
    recovery.check_claim(context, caller, request.volume, *filter(None, (start.origin, commit)))
    volume_id = recovery.find_or_recreate(context, request.volume).volume_id
    if BRANCHES.get(context.state, start.fork_id) is None:
        _recreate(context, volume_id, start)
    head = heads.existing(context, base_id_of(start.fork_id) if request.is_base else start.fork_id)
    if head.branch is None or head.branch.volume_id != volume_id or start.fork_id[-1]:
        raise InvalidError("that is not a fork of this volume")
    origin = head.branch.origin
    if request.is_lost:
        if not request.is_base or not volumes.is_recovering(context, head.head_id):
            raise InvalidError("only a half recovered merge base can be given up")
        head = _back_to_origin(context, head, origin)
    elif commit and commit.number > origin and recovery.is_behind(context, head, commit.number):
        head = recovery.advance(context, head, commit)
        tombstones.note_commit(context, head.volume, commit.time_ms)
    elif not volumes.is_recovering(context, head.head_id):
        raise ConflictError("the ledger has the fork, and is not behind the relays")
    return commits.state_of(context, head)


def add_origin_objects(context: Context, caller: Address, fork_id: VolumeId, page: OriginObjects) -> VolumeState:
    """They are pinned and not live, so they add nothing to the volume's size."""
    fork = recovery.being_recovered(context, caller, fork_id)
    if fork.branch is None or fork_id[-1]:
        raise InvalidError("only a fork has an origin")
    origin = fork.branch.origin
    # A fork that the ledger never lost has no record of its own for the origin, and its parent's pin still holds.
    if commits.COMMITS.get(context.state, fork_id + ordinal(origin)):
        for head_id in (fork_id, base_id_of(fork_id)):
            changes = ObjectChanges(context, heads.existing(context, head_id))
            for added in page.objects:
                if changes.row(added.object_id) is None:
                    changes.adopt(added, origin, Release(origin + 1, context.height))
    return commits.state_of(context, fork)
