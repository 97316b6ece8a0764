"""The ledger's records of volumes that are attached to jobs, and of the commits that runners make to them."""

from cbfs.auth.runner_tokens import RunnerTerms
from cbfs.auth.tokens import AccessMode
from cbfs.chain.records import HeadLocation, VolumeState
from cbfs.chain.requests import CommitManifest
from cbfs.codec import U64
from cbfs.ids import Address, CommitId, Digest, JobId, ObjectId, VolumeId
from cbfs.immutable import immutable


@immutable
class Attachment:
    """`base_commit` is the volume before the job, which is kept. `name` is the directory that a command sees.

    `volume_id` may be the id of one of the volume's forks.
    """

    volume_id: VolumeId
    access_mode: AccessMode
    path_prefix: str
    sealed_prefix: bytes
    max_bytes: U64
    base_commit: U64
    name: str

    @property
    def writes(self) -> bool:
        return self.access_mode is not AccessMode.READ_ONLY


@immutable
class IssuedToken:
    terms: RunnerTerms
    sealed_prefix: bytes
    secret_hash: Digest
    committed_bytes: U64 = 0


@immutable
class RunnerCommit:
    """A commit under a runner token. The record is kept until the owner's review accepts or rejects it.

    It was made from the tree of commit `base`, and `gained` and `lost` are its live objects against that commit's.
    """

    job_id: JobId
    runner: Address
    sealed_prefix: bytes
    base: U64
    gained: tuple[ObjectId, ...]
    lost: tuple[ObjectId, ...]


@immutable
class Review:
    """The owner has checked the commits up to `through`. `accepted` is the last of them that was accepted."""

    through: U64
    accepted: U64


@immutable
class SealedChange:
    """A separate tree that a write-only runner has uploaded. The commit with its id merges it into the volume."""

    commit_id: CommitId
    job_id: JobId
    path_prefix: str
    sealed_prefix: bytes
    root: Digest
    head: HeadLocation
    objects: tuple[ObjectId, ...]


@immutable
class Tip:
    """A volume's head. `review` is None if the last commit is accepted. `changes` await merging, oldest first."""

    state: VolumeState
    review: Review | None
    changes: tuple[CommitId, ...]


@immutable
class CommitOnto:
    """A commit that is made from the tree of commit `base`, and so leaves out any that came after it."""

    base: U64
    manifest: CommitManifest


@immutable
class ReviewCommits:
    review: Review
    left_out: tuple[U64, ...]
