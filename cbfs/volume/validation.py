"""Finding the last valid commit, when runners have committed since the owner's last review.

A runner's commit is valid if it is based on the last valid commit and passes `inspect`. Any other is left out whole.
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
from cbfs.volume.inspection import inspect
from cbfs.volume.isolated_reader import IsolatedReader

log = logging.getLogger(__name__)


class CommitValidator:
    """Validates runner commits in order. `left_out` has the reason for each that this client found invalid."""

    def __init__(
        self, ledger: LedgerClient, head_id: VolumeId, prefixes: Prefixes, reader: Callable[[bool], IsolatedReader]
    ) -> None:
        self.left_out: dict[int, str] = {}
        self.lock = trio.Lock()
        self._ledger = ledger
        self._head_id = head_id
        self._prefixes = prefixes
        self._reader = reader
        self._known = Review(0, 0)

    def resume(self, review: Review) -> Review:
        """Continues from the owner's review, unless this client has already validated further."""
        self._known = review if review.through >= self._known.through else self._known
        return self._known

    def trust(self, number: int) -> None:
        """Marks a commit that this client made as valid."""
        self.resume(Review(number, number))

    async def validate_next(self, last_valid: Commit, number: int) -> bool:
        """Validates one commit. Returns False if the ledger has dropped its details, after the owner reviewed it."""
        made = await self._ledger.runner_commit(self._head_id, number)
        if made is None:
            return False
        record = await self._ledger.commit_record(self._head_id, number)
        reason = await self._reason_to_reject(last_valid, record, made)
        if reason:
            who = f"commit {number}, by runner {made.runner} of job {made.job_id.hex()[:12]}, is left out"
            log.warning("%s", who)
            self.left_out[number] = f"{who}: {reason}"
        self.resume(Review(number, last_valid.number if reason else number))
        return True

    async def _reason_to_reject(self, last_valid: Commit, record: CommitRecord, made: RunnerCommit) -> str | None:
        if made.base != last_valid.number:
            return f"it is based on commit {made.base}, but the last valid commit is {last_valid.number}"
        prefix = self._prefixes.open(made.sealed_prefix, record.path_prefix.removesuffix("."))
        old, new = self._reader(True), self._reader(False)
        try:
            commit = await new.load(record)
            await trio.to_thread.run_sync(inspect, old.nodes, old.use(last_valid), new.nodes, commit, made, prefix)
        except (AuthError, IntegrityError, DecodeError, InvalidError) as error:
            # Damage to the older commit, or a token that the relays refuse, says nothing about this one.
            if old.read_failure or isinstance(new.read_failure, AuthError):
                raise
            return str(error)
        return None

    async def report(self, review: Review) -> None:
        """Sends the owner's review to the ledger. If that fails, the owner's next client sends it."""
        if self._known.through > review.through:
            numbers = tuple(number for number in self.left_out if number > review.through)
            with suppress(CbfsError):
                await self._ledger.review(self._head_id, ReviewCommits(self._known, numbers))
