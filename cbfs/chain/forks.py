"""The ledger's records of forks, and the requests that change them.

A *head* is a line of commits. A volume starts with one, and each fork adds two: its own, and its merge base, which is
the tree that the fork and its parent last had in common. The routes for commits take a head's id in place of the
volume's. A fork numbers its commits on from its `origin`, and those up to there are its parent's.
"""

import os
from collections.abc import Iterable
from typing import NamedTuple

from cbfs.chain.attachments import CommitOnto
from cbfs.chain.records import CommitRecord, StorageCommitment
from cbfs.chain.requests import AddedObject, CommitManifest
from cbfs.codec import U64
from cbfs.errors import NotFoundError
from cbfs.ids import Digest, VolumeId
from cbfs.immutable import immutable

MAX_FORKS = 256
MAX_DEPTH = 8

_SHARED_ID_BYTES = 23
"""A head's id starts as its volume's does, so that a client can tell which owner must have signed its settings."""


def new_fork_id(volume_id: VolumeId) -> VolumeId:
    return VolumeId(volume_id[:_SHARED_ID_BYTES] + os.urandom(VolumeId.SIZE - _SHARED_ID_BYTES - 1) + b"\0")


def base_id_of(fork_id: VolumeId) -> VolumeId:
    return VolumeId(fork_id[:-1] + b"\1")


def shared_prefix(head_id: VolumeId) -> bytes:
    return head_id[:_SHARED_ID_BYTES]


def belongs_to(head_id: VolumeId, volume_id: VolumeId) -> bool:
    return shared_prefix(head_id) == shared_prefix(volume_id)


class MergedAt(NamedTuple):
    """Where a fork and its merge base stood after its last whole merge."""

    commit_number: U64
    base_number: U64


@immutable
class ForkStart:
    """What it takes to make a fork again on another ledger. `origin` is None for a fork of the empty volume."""

    fork_id: VolumeId
    name: str
    parent_id: VolumeId
    created_at_ms: U64
    origin: CommitRecord | None


@immutable
class ForkRecord:
    """`parent` is empty for a fork of the volume itself.

    `lineage` has the forks that it descends from, and ends with this one. The ledger adds it when it lists a fork.
    """

    fork_id: VolumeId
    name: str
    parent_id: VolumeId
    parent: str
    origin: U64
    created_at_ms: U64
    merged_at: MergedAt | None = None
    lineage: tuple[ForkStart, ...] = ()


@immutable
class ListedFork:
    record: ForkRecord
    commit_number: U64
    root: Digest
    changed_at_ms: U64
    base_number: U64

    @property
    def is_merged(self) -> bool:
        return self.record.merged_at == (self.commit_number, self.base_number)


def fork_named(forks: Iterable[ListedFork], volume: str, name: str) -> ListedFork:
    for listed in forks:
        if listed.record.name == name:
            return listed
    raise NotFoundError(f"volume {volume} has no fork named {name}; `cbfs fork list --volume {volume}` shows its forks")


@immutable
class CreateFork:
    """The client chooses the id, so that it can recognise the fork after an answer was lost."""

    fork_id: VolumeId
    name: str
    origin: U64


@immutable
class DeleteFork:
    """It is refused if the fork has moved on from `commit_number`, up to which the client has checked it."""

    commit_number: U64 | None


@immutable
class MergeFork:
    """A commit to the fork or to its parent, and one to their merge base. Both are applied, or neither.

    `merged_commit` is the fork's commit, if it is being merged whole into its parent.
    """

    into_parent: bool
    target: CommitOnto | None
    base: CommitManifest | None
    merged_commit: U64 | None


@immutable
class RecoverFork:
    """Makes the fork if the ledger lacks it, and moves it or its merge base on to `commit`.

    With `is_lost`, that commit of the base cannot be read, so the base goes back to the fork's origin.
    """

    volume: StorageCommitment
    start: ForkStart
    is_base: bool
    commit: CommitRecord | None
    is_lost: bool = False


@immutable
class OriginObjects:
    """A page of the objects that a half recovered fork inherited."""

    objects: tuple[AddedObject, ...]
