"""A volume's heads: its own, and two for each fork. Commits, snapshots and reviews are keyed by a head's id."""

from collections.abc import Iterator
from dataclasses import replace

from cbfs.chain.records import StorageCommitment
from cbfs.codec import U64
from cbfs.database import Table
from cbfs.errors import AuthError
from cbfs.ids import Address, Digest, VolumeId
from cbfs.immutable import immutable
from ledger.context import Context
from ledger.rules import volumes


@immutable
class Branch:
    """A head other than the volume's own. Its commits up to `origin` are those of the head `parent_id`."""

    volume_id: VolumeId
    parent_id: VolumeId
    origin: U64
    commit_number: U64
    root: Digest


_NO_LIMIT = 2**64

BRANCHES = Table[Branch]("ras:branch", Branch)


@immutable
class Head:
    """`volume` has this head's last commit in place of the volume's own."""

    head_id: VolumeId
    volume: StorageCommitment
    branch: Branch | None = None

    @classmethod
    def of(cls, volume: StorageCommitment) -> "Head":
        return cls(volume.volume_id, volume)

    @property
    def number(self) -> int:
        return self.volume.commit_number


def volume_id_of(context: Context, head_id: VolumeId) -> VolumeId:
    branch = BRANCHES.get(context.state, head_id)
    return branch.volume_id if branch else head_id


def within(context: Context, volume: StorageCommitment, head_id: VolumeId) -> Head:
    if (branch := BRANCHES.get(context.state, head_id)) is None:
        return Head.of(volume)
    return Head(head_id, replace(volume, commit_number=branch.commit_number, manifest_root=branch.root), branch)


def existing(context: Context, head_id: VolumeId) -> Head:
    return within(context, volumes.existing(context, volume_id_of(context, head_id)), head_id)


def owned(context: Context, caller: Address, head_id: VolumeId) -> Head:
    return within(context, volumes.owned(context, caller, volume_id_of(context, head_id)), head_id)


def writable(context: Context, caller: Address, head_id: VolumeId) -> Head:
    head = within(context, volumes.writable(context, caller, volume_id_of(context, head_id)), head_id)
    if head.branch and volumes.is_recovering(context, head_id):
        raise AuthError(f"this fork of {head.volume.volume_name} is half recovered; run `cbfs recover` again")
    return head


def save(context: Context, head: Head) -> Head:
    volume = head.volume
    if head.branch:
        branch = replace(head.branch, commit_number=volume.commit_number, root=volume.manifest_root)
        BRANCHES.put(context.state, head.head_id, branch)
        own = volumes.existing(context, volume.volume_id)
        volume = replace(volume, commit_number=own.commit_number, manifest_root=own.manifest_root)
    volumes.save(context, volume)
    return head


def lineage(context: Context, head_id: VolumeId) -> Iterator[tuple[VolumeId, int]]:
    """Yields the head and its ancestors, each with the last of its commits that is in this head's history."""
    last = _NO_LIMIT
    yield head_id, last
    while branch := BRANCHES.get(context.state, head_id):
        head_id, last = branch.parent_id, min(last, branch.origin)
        yield head_id, last


def maker_of(context: Context, head_id: VolumeId, number: int) -> VolumeId:
    """Returns the head, this one or an ancestor, on which commit `number` was made."""
    while (branch := BRANCHES.get(context.state, head_id)) and number <= branch.origin:
        head_id = branch.parent_id
    return head_id
