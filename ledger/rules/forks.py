"""Making, merging and deleting forks. Making one writes a few rows, and copies nothing."""

from dataclasses import replace

from cbfs.chain.forks import (
    MAX_DEPTH,
    MAX_FORKS,
    CreateFork,
    DeleteFork,
    ForkRecord,
    ForkStart,
    ListedFork,
    MergedAt,
    MergeFork,
    base_id_of,
    belongs_to,
)
from cbfs.chain.names import check_fork_name
from cbfs.chain.records import CommitRecord, Delegate, VolumeState
from cbfs.database import Table, ordinal
from cbfs.errors import CapacityError, ConflictError, InvalidError, NotFoundError, NotNowError
from cbfs.ids import EMPTY_ROOT, Address, VolumeId
from ledger import rule_versions
from ledger.context import Context
from ledger.rules import (
    commits,
    heads,
    retention,
    reviews,
    runner_commits,
    runner_tokens,
    snapshots,
    tombstones,
    volumes,
)
from ledger.rules.heads import BRANCHES, Branch, Head
from ledger.rules.objects import OBJECTS, ObjectChanges

FORKS = Table[ForkRecord]("ras:fork", ForkRecord)
"""Keyed by volume and name."""

HEAD_TABLES = (
    *(OBJECTS, commits.COMMITS, commits.COMMIT_IDS, commits.ROOTS),
    *(retention.SNAPSHOTS, retention.PINS, *reviews.TABLES),
)
"""The tables whose keys start with a head's id."""


def of_volume(context: Context, volume_id: VolumeId) -> list[ForkRecord]:
    return [record for _, record in FORKS.scan(context.state, volume_id)]


def _base_number(context: Context, record: ForkRecord) -> int:
    return heads.existing(context, base_id_of(record.fork_id)).number


def last_own_commit(context: Context, head: Head) -> CommitRecord | None:
    return (
        commits.find(context, head.head_id, head.number) if head.branch and head.number > head.branch.origin else None
    )


def _lineage(context: Context, volume_id: VolumeId, record: ForkRecord) -> tuple[ForkStart, ...]:
    origin = commits.find(context, record.fork_id, record.origin)
    own = ForkStart(record.fork_id, record.name, record.parent_id, record.created_at_ms, origin)
    parent = FORKS.get(context.state, volume_id + record.parent.encode()) if record.parent else None
    return (*_lineage(context, volume_id, parent), own) if parent else (own,)


def _listed(context: Context, record: ForkRecord) -> ListedFork:
    head = heads.existing(context, record.fork_id)
    last = last_own_commit(context, head)
    record = replace(record, lineage=_lineage(context, head.volume.volume_id, record))
    changed_at_ms = last.time_ms if last else record.created_at_ms
    return ListedFork(record, head.number, head.volume.manifest_root, changed_at_ms, _base_number(context, record))


def listing(context: Context, volume_id: VolumeId) -> tuple[ListedFork, ...]:
    return tuple(_listed(context, record) for record in of_volume(context, volume_id))


def _record_of(context: Context, head: Head) -> ForkRecord:
    for record in of_volume(context, head.volume.volume_id):
        if record.fork_id == head.head_id:
            return record
    raise NotFoundError("that is not a fork")


def _pin_key(context: Context, record: ForkRecord) -> bytes:
    return heads.maker_of(context, record.parent_id, record.origin) + ordinal(record.origin) + record.fork_id


def _check_id(context: Context, fork_id: VolumeId, volume_id: VolumeId) -> None:
    is_taken = volume_id in (fork_id, base_id_of(fork_id)) or BRANCHES.get(context.state, fork_id)
    if is_taken or fork_id[-1] or not belongs_to(fork_id, volume_id):
        raise InvalidError("the fork's id is taken, or is not one of this volume's")


def check_activated(context: Context) -> None:
    if context.rules < rule_versions.FORKS:
        raise NotNowError("the ledger has no forks until all its servers are up and upgraded; see `cbfs ledger status`")


def create(context: Context, caller: Address, parent_id: VolumeId, request: CreateFork) -> ListedFork:
    check_activated(context)
    parent, name = heads.writable(context, caller, parent_id), check_fork_name(request.name)
    volume_id, origin = parent.volume.volume_id, request.origin
    if old := FORKS.get(context.state, volume_id + name.encode()):
        if old.fork_id == request.fork_id:
            return _listed(context, old)
        raise ConflictError(f"a fork named {name} exists already; choose another name, or delete that one")
    if len(of_volume(context, volume_id)) >= MAX_FORKS:
        raise CapacityError(f"a volume may have {MAX_FORKS} forks; delete one that `cbfs fork list` shows")
    snapshots.check_kept(context, parent, origin)
    commit = commits.record(context, parent_id, origin) if origin else None
    return _listed(context, add(context, parent, ForkStart(request.fork_id, name, parent_id, context.time_ms, commit)))


def add(context: Context, parent: Head, start: ForkStart) -> ForkRecord:
    volume_id = parent.volume.volume_id
    if len(list(heads.lineage(context, parent.head_id))) > MAX_DEPTH:
        raise CapacityError(f"forks of forks go {MAX_DEPTH} deep; merge this one, and fork its parent instead")
    _check_id(context, start.fork_id, volume_id)
    origin, root = (start.origin.number, start.origin.root) if start.origin else (0, EMPTY_ROOT)
    parent_name = _record_of(context, parent).name if parent.branch else ""
    record = ForkRecord(start.fork_id, start.name, parent.head_id, parent_name, origin, start.created_at_ms)
    branch = Branch(volume_id, parent.head_id, origin, origin, root)
    FORKS.put(context.state, volume_id + record.name.encode(), record)
    for head_id in (record.fork_id, base_id_of(record.fork_id)):
        BRANCHES.put(context.state, head_id, branch)
    retention.PINS.put(context.state, _pin_key(context, record), True)
    return record


def rename(context: Context, volume_id: VolumeId, record: ForkRecord, name: str) -> None:
    FORKS.delete(context.state, volume_id + record.name.encode())
    FORKS.put(context.state, volume_id + name.encode(), replace(record, name=name))
    for child in of_volume(context, volume_id):
        if child.parent_id == record.fork_id:
            FORKS.put(context.state, volume_id + child.name.encode(), replace(child, parent=name))


def merge(context: Context, caller: Delegate, fork_id: VolumeId, request: MergeFork) -> VolumeState:
    """Returns the state of the head that was merged into."""
    fork = heads.writable(context, caller.wallet_address, fork_id)
    record = _record_of(context, fork)
    target_id = record.parent_id if request.into_parent else fork_id
    if request.target:
        runner_commits.commit_as_owner(context, caller, target_id, request.target)
    if request.base:
        commits.commit(context, caller, base_id_of(fork_id), request.base)
    if request.merged_commit is not None:
        merged = replace(record, merged_at=MergedAt(request.merged_commit, _base_number(context, record)))
        FORKS.put(context.state, fork.volume.volume_id + record.name.encode(), merged)
    return commits.state_of(context, heads.existing(context, target_id))


def remove_head(context: Context, head_id: VolumeId) -> None:
    BRANCHES.delete(context.state, head_id)
    volumes.RECOVERING.delete(context.state, head_id)


def delete(context: Context, caller: Address, fork_id: VolumeId, request: DeleteFork) -> ListedFork:
    """A volume that is behind with its rent may still do this, since it lowers the rent."""
    fork = heads.owned(context, caller, fork_id)
    record, volume_id = _record_of(context, fork), fork.volume.volume_id
    name, listed = record.name, _listed(context, record)
    if volumes.is_recovering(context, volume_id):
        raise ConflictError(f"volume {fork.volume.volume_name} is half recovered; run `cbfs recover` again")
    if children := [each.name for each in of_volume(context, volume_id) if each.parent_id == fork_id]:
        raise ConflictError(f"fork {name} has forks of its own; merge or delete {', '.join(children[:5])} first")
    if job := next(runner_tokens.WRITERS.keys(context.state, fork_id), None):
        raise ConflictError(f"a job writes to fork {name}; wait for it, or run `cbfs job cancel {job.hex()[:12]}`")
    has_news = request.commit_number != fork.number or reviews.waiting_changes(context, fork_id)
    if request.commit_number is not None and has_news:
        raise ConflictError(f"fork {name} has new changes that were not checked; try again")
    retention.PINS.delete(context.state, _pin_key(context, record))
    for head_id in (fork_id, base_id_of(fork_id)):
        head = heads.existing(context, head_id)
        if last := last_own_commit(context, head):
            tombstones.add(context, volume_id, head_id, last)
        changes = ObjectChanges(context, head)
        changes.drop_all()
        heads.save(context, changes.resized())
        for table in HEAD_TABLES:
            table.clear(context.state, head_id)
        remove_head(context, head_id)
    FORKS.delete(context.state, volume_id + name.encode())
    return listed
