"""A volume's forks."""

import builtins
import errno
import os
from collections.abc import Sequence
from typing import get_args

import trio

from cbfs.boundary import Boundary, public
from cbfs.builtin_errors import conflict_means
from cbfs.chain.client import LedgerClient
from cbfs.chain.forks import CreateFork, DeleteFork, ForkRecord, ListedFork, fork_named, new_fork_id
from cbfs.chain.names import LATEST, check_fork_name, check_message, head_name
from cbfs.errors import ConflictError, InvalidError, NotFoundError
from cbfs.forks.local_mounts import LocalMounts, Operation
from cbfs.forks.merging import ForkMerge
from cbfs.forks.plan import Request
from cbfs.forks.results import MergeConflictError, MergeResult, Resolution
from cbfs.history.changes import split_paths
from cbfs.history.history import History, Ref
from cbfs.ids import Digest, VolumeId
from cbfs.immutable import immutable
from cbfs.manifest.paths import Names, PathLike
from cbfs.review.review import Review, review
from cbfs.text import counted, printable
from cbfs.volume.repository import Repository
from cbfs.volume.sealed_changes import catch_up


@immutable
class Fork:
    """`parent` is None for a fork of the volume itself. `origin` is the parent's commit that it was made from."""

    name: str
    parent: str | None
    origin: int
    commit: int
    root: Digest
    created_at_ms: int
    changed_at_ms: int
    is_merged: bool
    """It has been merged whole, and has had no commit since."""

    @classmethod
    def of(cls, listed: ListedFork) -> "Fork":
        record, number = listed.record, listed.commit_number
        times = record.created_at_ms, listed.changed_at_ms
        return cls(
            record.name,
            record.parent or None,
            record.origin,
            number,
            listed.root,
            *times,
            listed.is_merged,
        )


async def create_fork(ledger: LedgerClient, volume_id: VolumeId, parent: VolumeId, name: str, origin: int) -> Fork:
    try:
        with conflict_means(errno.EEXIST):
            return Fork.of(await ledger.create_fork(parent, CreateFork(new_fork_id(volume_id), name, origin)))
    except NotFoundError as error:
        if "route" not in str(error):
            raise
        raise InvalidError("the ledger's release has no forks; upgrade its servers, or run `cbfs down`") from None


class Forks:
    """With `mounts`, each call first takes in what this machine's mounts have not sent, and they show its result."""

    def __init__(
        self, repository: Repository, boundary: Boundary | None = None, mounts: LocalMounts | None = None
    ) -> None:
        self.boundary = boundary
        self._repository = repository
        self._ledger = repository.ledger
        self._volume = repository.volume.volume_name
        self._mounts = mounts

    async def _tell_mounts(self, operation: Operation, *forks: str) -> None:
        if self._mounts:
            await self._mounts(operation, *(head_name(self._volume, fork) for fork in forks))

    async def _listed(self) -> tuple[ListedFork, ...]:
        return await self._ledger.forks(self._repository.volume.volume_id)

    async def _record(self, name: str) -> ForkRecord:
        return fork_named(await self._listed(), self._volume, check_fork_name(name)).record

    async def _merge_of(self, fork: ForkRecord, *, into_parent: bool) -> ForkMerge:
        shared = self._repository.alone()
        parent = await shared.beside(await self._record(fork.parent) if fork.parent else None)
        own, base = await shared.beside(fork), await shared.beside(fork, merge_base=True)
        return ForkMerge(fork, own, parent, base, into_parent)

    def _request(
        self, fork: ForkRecord, paths: list[Names], resolve: Resolution | None, *, into_parent: bool
    ) -> Request:
        if resolve not in (None, *get_args(Resolution)):
            raise InvalidError("resolve is 'markers', 'ours', 'theirs' or None")
        # A volume's name need not be fit for a git ref, as a fork's is.
        parent = fork.parent or self._volume.replace("..", "._").replace(".lock", "_lock")
        return Request((parent, fork.name) if into_parent else (fork.name, parent), paths, resolve, not into_parent)

    @public
    async def create(self, name: str, ref: Ref = LATEST, *, parent: str | None = None) -> Fork:
        """Forks the volume, or the fork `parent`, at a commit of its history. Nothing is copied."""
        check_fork_name(name)
        head = await self._repository.beside(await self._record(parent) if parent else None)
        if ref == LATEST:
            await self._tell_mounts("publish", parent or "")
            origin = (await catch_up(head)).number
        else:
            history = History(head)
            origin = await history.timeline.valid_at(await history.resolve_kept(ref))
        return await create_fork(self._ledger, head.volume.volume_id, head.head_id, name, origin)

    @public
    async def list(self) -> builtins.list[Fork]:
        """By name."""
        return [Fork.of(listed) for listed in await self._listed()]

    @public
    async def diff(self, name: str, paths: Sequence[PathLike] = (), *, everything: bool = False) -> Review:
        """What the fork has changed since it began or was last merged. `everything` lists what is usually counted."""
        fork = await self._record(name)
        await self._tell_mounts("publish", name)
        own = await self._repository.alone().beside(fork)
        base = await own.beside(fork, merge_base=True)
        old, new = base.snapshot(await base.latest()), own.snapshot(await catch_up(own))
        return await review(own, old, new, paths, everything=everything, boundary=self.boundary)

    async def _run(
        self,
        name: str,
        paths: Sequence[PathLike],
        resolve: Resolution | None,
        message: str,
        dry_run: bool,
        *,
        into_parent: bool,
    ) -> MergeResult:
        fork = await self._record(name)
        request = self._request(fork, split_paths(paths), resolve, into_parent=into_parent)
        usual = f"Merge fork {name}" if into_parent else f"Update from {fork.parent or self._volume}"
        message = check_message(message or usual)
        await self._tell_mounts("publish", name, fork.parent)
        merge = await self._merge_of(fork, into_parent=into_parent)
        if dry_run:
            result = await trio.to_thread.run_sync((await merge.preview(request)).result)
            if result.conflicts and resolve is None:
                raise MergeConflictError(result.conflicts)
            return result
        result = await merge.run(request, message)
        await self._tell_mounts("refresh", fork.parent if into_parent else name)
        return result

    @public
    async def merge(
        self,
        name: str,
        paths: Sequence[PathLike] = (),
        *,
        resolve: Resolution | None = None,
        message: str = "",
        dry_run: bool = False,
    ) -> MergeResult:
        """Brings the fork's changes, or those under `paths`, into its parent as one commit.

        Without `resolve`, a conflict raises MergeConflictError and changes nothing.
        """
        return await self._run(name, paths, resolve, message, dry_run, into_parent=True)

    @public
    async def update(
        self,
        name: str,
        paths: Sequence[PathLike] = (),
        *,
        resolve: Resolution | None = None,
        message: str = "",
        dry_run: bool = False,
    ) -> MergeResult:
        """As `merge`, in the other direction: it brings the parent's changes into the fork."""
        return await self._run(name, paths, resolve, message, dry_run, into_parent=False)

    async def _check_merged(self, fork: ForkRecord) -> int:
        """Returns the fork's commit up to which nothing would be lost with it, but outputs that the parent has too."""
        name, named = fork.name, f"{fork.name} --volume {self._volume}"
        await self._tell_mounts("publish", name)
        merge = await self._merge_of(fork, into_parent=True)
        plan = await merge.preview(self._request(fork, [], None, into_parent=True))
        result, data = await trio.to_thread.run_sync(lambda: (plan.result(), plan.passed_over_data()))
        usual = sorted({*result.changed, *(conflict.path for conflict in result.conflicts)})
        left, drop = sorted({*result.left_out, *data}), f"`cbfs fork delete {named} --force` drops"
        if usual or result.ignored:
            count, example = len(usual) + result.ignored + len(left), printable(usual[0]) if usual else "ignored files"
            raise ConflictError(
                f"fork {name} has unmerged changes to {counted(count, 'path')}, such as {example}\n"
                f"`cbfs fork merge {named}` keeps them, and {drop} them"
            )
        if left:
            raise ConflictError(
                f"fork {name} has changes to {counted(len(left), 'path')} that a merge leaves out, such as "
                f"{printable(left[0])}\n`cbfs fork merge {named} --theirs PATH` keeps one, and {drop} them"
            )
        if snapshots := await self._ledger.snapshots(fork.fork_id):
            raise ConflictError(f"fork {name} has the snapshot {snapshots[0].name}; {drop} its snapshots too")
        return merge.source_number

    @public
    async def delete(self, name: str, *, force: bool = False, dry_run: bool = False) -> Fork:
        """A fork with unmerged changes or snapshots needs `force`. One that is mounted here or has forks is refused."""
        forks = await self._listed()
        listed = fork_named(forks, self._volume, check_fork_name(name))
        if children := [each.record.name for each in forks if each.record.parent == name]:
            raise ConflictError(f"fork {name} has forks of its own; merge or delete {', '.join(children[:5])} first")
        await self._tell_mounts("check_unmounted", name)
        checked = None if force else await self._check_merged(listed.record)
        if not dry_run:
            listed = await self._ledger.delete_fork(listed.record.fork_id, DeleteFork(checked))
            await self._tell_mounts("forget", name)
        return Fork.of(listed)

    async def _on_mounts(self, operation: Operation, *arguments: str) -> None:
        if self._mounts is None:
            raise InvalidError("only a client from cbfs.connect() or cbfs.connect_async() can mount")
        await self._mounts(operation, *arguments)

    @public
    async def mount(self, name: str, directory: str | os.PathLike[str]) -> None:
        """Mounts the fork on this machine. The mount outlives this program."""
        await self._on_mounts("mount", head_name(self._volume, check_fork_name(name)), os.path.abspath(directory))

    @public
    async def unmount(self, directory: str | os.PathLike[str]) -> None:
        """Commits, then unmounts."""
        await self._on_mounts("unmount", os.path.abspath(directory))
