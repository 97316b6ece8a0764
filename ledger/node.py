"""One ledger server's state and log, and the clocks that stamp its blocks.

The height counts the seconds in which the ledger could have been used. Time for which the machine sleeps, the process
is paused or the log is out of reach is left out, so no window that ends in deletion can pass while nobody could act.
"""

import dataclasses
import json
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO

from cbfs.auth.envelope import SignedRequest
from cbfs.chain.records import LedgerInfo
from cbfs.clock import Clock, wall_clock
from cbfs.crypto.hashes import digest
from cbfs.database import Database
from cbfs.errors import CapacityError, CbfsError, ConflictError, IntegrityError, NewerVersionError, UnavailableError
from cbfs.ids import Digest
from ledger import checkpoints, machine, rule_versions, timers
from ledger.beacon import BeaconKey
from ledger.calls import Route
from ledger.context import Context
from ledger.genesis import Genesis
from ledger.log.entries import ENTRY, Activation, Entry, Log, Payload, Tick
from ledger.log.local import LocalLog
from ledger.log.trimming import Trimmer
from ledger.position import Position, position
from ledger.rules.accounts import NoAccountError
from ledger.running_time import RunningTime

GENESIS_FILE = "genesis.json"
_CHECKPOINT_INTERVAL = 1000
_BLOCKS_BETWEEN_SHARED_ENTRIES = 5


class _LostRace(Exception):
    """Another writer appended to the log first."""


class OutdatedError(UnavailableError):
    """The other servers have activated rules that this release lacks, so this server must stop."""


class LedgerNode:
    """With a log that `is_shared`, other servers append too, and `refresh` must come before each query."""

    def __init__(
        self,
        genesis_text: bytes,
        state: Database,
        log: Log,
        clock: Clock,
        uptime: Callable[[], float],
        beacon_key: BeaconKey | None = None,
    ) -> None:
        self.genesis = Genesis.parse(genesis_text)
        self.is_shared = not isinstance(log, LocalLog)
        self.is_behind = False
        """True if entries that this server lacks have been trimmed, so that it needs another server's checkpoint."""
        self._genesis_hash = digest(genesis_text)
        self._state = state
        self._log = log
        self._clock = clock
        self._uptime = uptime
        self._beacon_key = beacon_key
        self._trimmer = Trimmer(log, _CHECKPOINT_INTERVAL)
        self._writing = threading.Lock()
        self._refreshes = 0
        self._outcome: CbfsError | None = None
        self._height_when_cut_off: int | None = None
        self._refused_index: int | None = None
        """The entry that last failed to append. The height stays stopped even if the log, being full, can be read."""
        with state.writing() as transaction:
            machine.initialise(transaction, self.genesis)
        self._height_at_zero = self.position.height - uptime()
        if not self.is_shared:
            self._catch_up()
            # On a full disk the ledger must still answer queries. Its upkeep tries again.
            with suppress(CapacityError, UnavailableError):
                self.activate_rules(rule_versions.NEWEST)

    @classmethod
    @contextmanager
    def open(
        cls,
        directory: Path,
        *,
        clock: Clock = wall_clock,
        uptime: Callable[[], float] | None = None,
        log: Log | None = None,
    ) -> Iterator["LedgerNode"]:
        """Opens a node, and closes its log afterwards. The default log is the local one in `directory`.

        With no `uptime` given, it uses a `RunningTime`, and `height` must then be read every second.
        """
        genesis_text = (directory / GENESIS_FILE).read_bytes()
        with closing(Database(directory / "state")) as state, closing(log or LocalLog(directory / "log")) as opened:
            node = cls(genesis_text, state, opened, clock, uptime or RunningTime(), BeaconKey.load_or_create(directory))
            try:
                yield node
            finally:
                if not node.is_shared:
                    with suppress(CbfsError):
                        node.submit(Tick())

    @property
    def height(self) -> int:
        stopped_at = self._height_when_cut_off
        return round(self._height_at_zero + self._uptime()) if stopped_at is None else stopped_at

    @property
    def is_cut_off(self) -> bool:
        return self._height_when_cut_off is not None

    @property
    def position(self) -> Position:
        with self._state.reading() as state:
            return position(state)

    def info(self) -> LedgerInfo:
        parameters = json.dumps(dataclasses.asdict(self.genesis.parameters))
        return LedgerInfo(self.genesis.network, self._genesis_hash, self.height, parameters)

    @contextmanager
    def reading(self) -> Iterator[Context]:
        with self._state.reading() as state:
            yield machine.context_of(state, self.genesis, self.height, self._clock())

    def query(self, route: Route, path: str, request: SignedRequest | None) -> bytes:
        with self.reading() as context:
            return route.run(context, path, request)

    def authenticate(self, payload: Payload) -> None:
        with self.reading() as context:
            machine.authenticate(context, payload)

    def activate_rules(self, version: int) -> None:
        """Activates the rules up to `version`. Any server of the ledger that lacks that version will stop."""
        while (present := self.position.rules) < version:
            # Another server may get there first.
            with suppress(ConflictError):
                self.submit(Activation(present + 1))

    def state_hash(self) -> tuple[Position, Digest]:
        with self._state.reading() as state:
            return position(state), checkpoints.state_hash(state)

    def write_checkpoint(self, file: IO[bytes]) -> None:
        with self._state.reading() as state:
            checkpoints.write(state, file)

    def restore_checkpoint(self, file: IO[bytes]) -> None:
        with self._writing:
            try:
                checkpoints.restore(self._state, file)
            except NewerVersionError as error:
                raise OutdatedError(str(error)) from None
            self.is_behind = False

    def blocks_until_tick(self) -> int | None:
        """Returns when a tick is next due. A shared log needs regular ones, so its servers agree on the height."""
        if self._refused_index is not None:
            return 0
        with self._state.reading() as state:
            keep_alive = position(state).height + _BLOCKS_BETWEEN_SHARED_ENTRIES if self.is_shared else None
            due = timers.next_due(state), keep_alive
        return min((height - self.height for height in due if height is not None), default=None)

    def refresh(self) -> None:
        """Returns once the state has every entry that was in the log when it was called. Callers share the work."""
        begun_before = self._refreshes
        with self._writing:
            if self._refreshes == begun_before:
                self._refreshes += 1
                self._outcome = UnavailableError("the ledger's server failed to follow its log")
                try:
                    self._catch_up()
                    self._outcome = None
                except CbfsError as error:
                    self._outcome = error.detached()
            if self._outcome:
                raise self._outcome.detached()

    def submit(self, payload: Payload) -> bytes:
        """Blocks until the entry is in the log and applied. What the rules refuse never enters the log."""
        try:
            self.authenticate(payload)
        except NoAccountError:
            if not self.is_shared:
                raise
            self.refresh()
            self.authenticate(payload)
        with self._writing:
            while True:
                last, key = self._catch_up(), self._beacon_key
                beacon = key.sign(self.genesis.network.chain_id, last.index + 1) if key else None
                entry = Entry(max(self.height, last.height), self._clock(), payload, beacon)
                is_logged = False
                try:
                    with self._state.writing() as state:
                        answer = machine.apply(state, self.genesis, entry, is_proposed=True)
                        if not self._append(last.index + 1, entry):
                            raise _LostRace
                        is_logged = True
                except _LostRace:
                    if self._catch_up() == last:
                        raise IntegrityError(
                            "the ledger's log and state disagree; restore both from a backup"
                        ) from None
                    continue
                except CbfsError as error:
                    if is_logged:
                        # The entry will be applied from the log, so the caller must not take this for a refusal.
                        raise UnavailableError(
                            f"the ledger took the request, but is yet to apply it: {error}"
                        ) from None
                    raise
                self._resume(entry.height)
                # The entry is committed whether or not this trim succeeds, and the next trim catches up.
                with suppress(CbfsError):
                    self._trimmer.trim_if_due()
                return answer

    def _append(self, index: int, entry: Entry) -> bool:
        encoded = ENTRY.dump(entry)
        try:
            is_appended = self._log.append(index, encoded)
        except CbfsError:
            self._height_when_cut_off, self._refused_index = entry.height, index
            raise
        if is_appended:
            self._trimmer.note(index, len(encoded))
        return is_appended

    def _resume(self, height: int) -> None:
        if self.is_cut_off or height > self.height:
            self._height_at_zero = height - self._uptime()
            self._height_when_cut_off = self._refused_index = None

    def _catch_up(self) -> Position:
        """Applies entries that the state lacks: other servers', or its own after a crash between the two writes."""
        last, height = self.position, self.height
        try:
            for index, encoded in self._log.read_from(last.index + 1):
                if index != last.index + 1:
                    self.is_behind = self.is_shared
                    if self.is_shared:
                        raise UnavailableError("this ledger server is behind the log, and is fetching a checkpoint")
                    raise IntegrityError("the ledger's state is older than its log's last checkpoint; restore a backup")
                last = self._apply(index, encoded)
                self._trimmer.note(index, len(encoded))
        except CbfsError as error:
            self._height_when_cut_off = height
            kind = OutdatedError if isinstance(error, NewerVersionError) else UnavailableError
            raise (kind(str(error)) if self.is_shared else error) from None
        if self._refused_index is None or last.index >= self._refused_index:
            self._resume(max(height, last.height))
        return last

    def _apply(self, index: int, encoded: bytes) -> Position:
        with self._state.writing() as state:
            try:
                machine.apply(state, self.genesis, ENTRY.load(encoded))
            except NewerVersionError:
                raise
            except CbfsError as error:
                raise IntegrityError(
                    f"entry {index} of the log cannot be applied ({error}); is this server older than the others?"
                ) from None
            return position(state)
