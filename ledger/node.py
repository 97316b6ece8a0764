"""One ledger server's state and log, and the clocks that stamp its blocks.

The height counts the seconds that the server has run. The monotonic clock stops while the machine sleeps,
so no window that ends in deletion can pass while nobody could have acted.
"""

import dataclasses
import json
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from cbfs.auth.envelope import SignedRequest
from cbfs.chain.records import LedgerInfo
from cbfs.clock import Clock, wall_clock
from cbfs.crypto.hashes import digest
from cbfs.database import Database
from cbfs.errors import IntegrityError
from ledger import machine
from ledger.beacon import BeaconKey
from ledger.calls import Route
from ledger.genesis import Genesis
from ledger.log.entries import ENTRY, Entry, Log, Payload, Tick
from ledger.log.local import LocalLog

GENESIS_FILE = "genesis.json"
_CHECKPOINT_INTERVAL = 1000


class _LostRace(Exception):
    """Another writer appended to the log first."""


class LedgerNode:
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
        self._genesis_hash = digest(genesis_text)
        self._state = state
        self._log = log
        self._clock = clock
        self._uptime = uptime
        self._beacon_key = beacon_key
        self._writing = threading.Lock()
        with state.writing() as transaction:
            machine.initialise(transaction, self.genesis)
        self._height_at_zero = self._catch_up().height - uptime()

    @classmethod
    @contextmanager
    def open(
        cls, directory: Path, *, clock: Clock = wall_clock, uptime: Callable[[], float] = time.monotonic
    ) -> Iterator["LedgerNode"]:
        genesis_text = (directory / GENESIS_FILE).read_bytes()
        with closing(Database(directory / "state")) as state, closing(LocalLog(directory / "log")) as log:
            node = cls(genesis_text, state, log, clock, uptime, BeaconKey.load_or_create(directory))
            try:
                yield node
            finally:
                node.submit(Tick())

    @property
    def height(self) -> int:
        return round(self._height_at_zero + self._uptime())

    def info(self) -> LedgerInfo:
        parameters = json.dumps(dataclasses.asdict(self.genesis.parameters))
        return LedgerInfo(self.genesis.network, self._genesis_hash, self.height, parameters)

    def query(self, route: Route, path: str, request: SignedRequest | None) -> bytes:
        with self._state.reading() as state:
            return route.run(machine.context_of(state, self.genesis, self.height, self._clock()), path, request)

    def submit(self, payload: Payload) -> bytes:
        """Blocks until the entry is in the log and applied. What the rules refuse never enters the log."""
        with self._writing:
            while True:
                last = self._catch_up()
                key = self._beacon_key
                beacon = key.sign(self.genesis.network.chain_id, last.index + 1) if key else None
                entry = Entry(max(self.height, last.height), self._clock(), payload, beacon)
                try:
                    with self._state.writing() as state:
                        answer = machine.apply(state, self.genesis, entry)
                        if not self._log.append(last.index + 1, ENTRY.dump(entry)):
                            raise _LostRace
                except _LostRace:
                    if self._catch_up() == last:
                        raise IntegrityError(
                            "the ledger's log and its state disagree; restore both from a backup"
                        ) from None
                    continue
                if last.index % _CHECKPOINT_INTERVAL == 0:
                    self._log.trim(max(0, last.index - _CHECKPOINT_INTERVAL))
                return answer

    def _catch_up(self) -> machine.Position:
        """Applies entries that the state lacks, as after a crash between the log's write and its own."""
        with self._state.reading() as state:
            last = machine.position(state)
        for index, encoded in self._log.read_from(last.index + 1):
            if index != last.index + 1:
                raise IntegrityError("the ledger's state is older than its log's last checkpoint; restore a backup")
            with self._state.writing() as state:
                machine.apply(state, self.genesis, ENTRY.load(encoded))
                last = machine.position(state)
        return last
