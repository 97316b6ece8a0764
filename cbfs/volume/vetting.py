"""Finding the last commit that stands, when runners have committed since the owner last looked.

A runner's commit stands if it is made from the last one that stands, and passes inspection. Others are left out whole.
"""

import logging
from collections.abc import Callable
from contextlib import suppress

import trio

from cbfs.auth.prefixes import Prefixes
from cbfs.chain.attachments import Review, ReviewCommits, RunnerCommit
from cbfs.chain.client import LedgerClient
from cbfs.chain.records import CommitRecord
from cbfs.errors import AuthError, CbfsError, DecodeError, IntegrityError, InvalidError
from cbfs.ids import VolumeId
from cbfs.volume.catalog import Commit
from cbfs.volume.foreign import CommitReader
from cbfs.volume.inspection import inspect

log = logging.getLogger(__name__)


class Vetting:
    """`left_out` says, by number, what was wrong with each commit that this client found so."""

    def __init__(
        self, ledger: LedgerClient, volume_id: VolumeId, prefixes: Prefixes, reader: Callable[[bool], CommitReader]
    ) -> None:
        self.left_out: dict[int, str] = {}
        self.lock = trio.Lock()
        self._ledger = ledger
        self._volume_id = volume_id
        self._prefixes = prefixes
        self._reader = reader
        self._known = Review(0, 0)

    def resume(self, owners: Review) -> Review:
        """From the owner's word, unless this client has looked further."""
        self._known = owners if owners.through >= self._known.through else self._known
        return self._known

    def trust(self, number: int) -> None:
        """For a commit that this client has made."""
        self.resume(Review(number, number))

    async def judge_next(self, sound: Commit, number: int) -> bool:
        """Returns False if the ledger no longer has the means to, because the owner has judged it meanwhile."""
        made = await self._ledger.runner_commit(self._volume_id, number)
        if made is None:
            return False
        fault = await self._fault(sound, await self._ledger.commit_record(self._volume_id, number), made)
        if fault:
            who = f"commit {number}, by runner {made.runner} of job {made.job_id.hex()[:12]}, is left out"
            log.warning("%s", who)
            self.left_out[number] = f"{who}: {fault}"
        self.resume(Review(number, sound.number if fault else number))
        return True

    async def _fault(self, sound: Commit, record: CommitRecord, made: RunnerCommit) -> str | None:
        if made.base != sound.number:
            return f"it is made from commit {made.base}, and the last that stands is {sound.number}"
        prefix = self._prefixes.open(made.sealed_prefix, record.path_prefix.removesuffix("."))
        old, new = self._reader(True), self._reader(False)
        try:
            commit = await new.load(record)
            await trio.to_thread.run_sync(inspect, old.nodes, old.use(sound), new.nodes, commit, made, prefix)
        except (AuthError, IntegrityError, DecodeError, InvalidError) as error:
            # Damage to the older commit, or a token that the relays refuse, says nothing about this one.
            if old.read_failure or isinstance(new.read_failure, AuthError):
                raise
            return str(error)
        return None

    async def report(self, owners: Review) -> None:
        """For the owner. If the ledger does not hear it, the next client to look tells it."""
        if self._known.through > owners.through:
            numbers = tuple(number for number in self.left_out if number > owners.through)
            with suppress(CbfsError):
                await self._ledger.review(self._volume_id, ReviewCommits(self._known, numbers))
