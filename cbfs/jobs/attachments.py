"""The owner's side of a job's volumes: preparing each, and afterwards showing or undoing the job's changes."""

import os
from contextlib import suppress
from typing import TYPE_CHECKING

import trio

from cbfs.auth.prefixes import MAX_COMPONENTS
from cbfs.auth.tokens import AccessMode, prefix_contains
from cbfs.chain.attachments import Attachment
from cbfs.chain.records import Visibility
from cbfs.errors import ConflictError, InvalidError, NotFoundError
from cbfs.history.changes import PathChange
from cbfs.history.history import History
from cbfs.ids import JobId
from cbfs.jobs.attach_option import MODES, Attach
from cbfs.manifest import paths
from cbfs.manifest.paths import Names
from cbfs.secrets.client import Secrets
from cbfs.volume.client import Client
from cbfs.volume.repository import Repository
from cbfs.volume.sealed_changes import catch_up, discard
from cbfs.volume.volume import Volume

if TYPE_CHECKING:
    from cbfs.review.review import Review


async def prepare(client: Client, wanted: Attach) -> Attachment:
    """A read-write prefix is made here, since making it changes a directory that its runner may not."""
    prefix, mode = paths.split_path(wanted.prefix), AccessMode(MODES.index(wanted.mode))
    if len(prefix) > MAX_COMPONENTS:
        raise InvalidError(f"a prefix is at most {MAX_COMPONENTS} directories deep")
    volume = await client.open(wanted.volume)
    # These changes are not the user's, so there is nothing to warn of if they are left.
    volume.boundary = None
    repository, before = volume.repository, volume.head.number
    try:
        if not (await volume.stat(wanted.prefix)).is_directory:
            raise ConflictError(f"the prefix {paths.show(prefix)} is not a directory")
    except NotFoundError:
        if mode is AccessMode.READ_ONLY:
            raise
        # In write-only mode this only checks that no file is in the way.
        await volume.mkdir(wanted.prefix, parents=True)
        if mode is AccessMode.READ_WRITE:
            await volume.commit()
    if volume.info.visibility is Visibility.PRIVATE:
        await Secrets(client).keep_volume_key(volume.info)
    quota = volume.info.quota_bytes if wanted.quota is None else wanted.quota
    blinded, sealed = repository.prefixes.blind(prefix), repository.prefixes.seal(prefix)
    return Attachment(repository.head_id, mode, blinded, sealed, quota, before, wanted.directory)


class AttachedVolume:
    def __init__(self, repository: Repository, job_id: JobId, attachment: Attachment) -> None:
        self.attachment = attachment
        self.name = repository.name
        self.prefix: Names = repository.prefixes.open(attachment.sealed_prefix, attachment.path_prefix)
        self.path = os.fsdecode(b"/".join(self.prefix))
        self._repository = repository
        self._job_id = job_id

    @classmethod
    async def open(cls, client: Client, job_id: JobId, attachment: Attachment) -> "AttachedVolume":
        return cls(await client.repository(*await client.head_by_id(attachment.volume_id)), job_id, attachment)

    async def collect(self) -> tuple[str, ...]:
        """Checks the runners' commits, merges their sealed changes, and returns what was wrong with any."""
        await catch_up(self._repository)
        return self._repository.about_jobs()

    async def diff(self) -> list[PathChange]:
        """Under the prefix, between the volume before the job and now."""
        await self.collect()
        changes = await History(self._repository).diff(self.attachment.base_commit)
        return [
            each
            for each in changes
            if any(prefix_contains(self.path, path) for path in (each.path, each.old_path) if path)
        ]

    async def review(self, *, everything: bool = False) -> "Review":
        """The same changes, as a review."""
        await self.collect()
        history = History(self._repository)
        return await history.review(self.attachment.base_commit, paths=[self.path], everything=everything)

    async def undo(self) -> int:
        """Puts the prefix back as it was before the job, and returns the commit that does so."""
        repository, message = self._repository, f"Undo job {self._job_id.hex()[:12]}"
        await self.collect()
        history = History(repository)
        number = await history.resolve_kept(self.attachment.base_commit)
        for commit_id in list(repository.fold_failures):
            if (change := await repository.ledger.sealed_change(repository.head_id, commit_id)).job_id == self._job_id:
                await discard(repository, change)
        before = repository.snapshot(await repository.commit(number))
        if await trio.to_thread.run_sync(paths.find, before, self.prefix):
            return (await history.restore(number, self.path, message=message)).number
        volume = Volume(repository, await repository.latest())
        with suppress(NotFoundError):
            await volume.remove(self.path, recursive=True)
        return (await volume.commit(message)).number
