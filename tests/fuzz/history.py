"""Every state that a ledger passes through in `tests.fuzz.story`, and a way to go on from any of them."""

import functools
import random
import tempfile
from collections.abc import Callable
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import trio

from cbfs.chain.beacon import Beacon
from cbfs.chain.transaction import Transaction
from cbfs.crypto.wallet import Wallet
from cbfs.database import Database
from cbfs.errors import CbfsError
from ledger import machine, timers
from ledger.genesis import Genesis
from ledger.log.entries import Entry, Tick, TransactionBatch, WalletTransaction
from ledger.position import position
from tests.fuzz.contract import pick
from tests.fuzz.samples import Samples
from tests.fuzz.story import PARAMETERS, Story
from tests.support.ledger import NETWORK
from tests.support.market import Market

_MOST_STAGES = 256
_MOST_TICKS = 3


@dataclass(frozen=True)
class Stage:
    rows: tuple[tuple[bytes, bytes], ...]
    height: int
    time_ms: int
    payload: object
    """What was applied next."""


@dataclass(frozen=True)
class History:
    genesis: Genesis
    stages: tuple[Stage, ...]
    wallets: tuple[Wallet, ...]
    records: tuple[object, ...]
    """Some of what exists at the last stage."""
    path_names: dict[str, object]
    """The same, by the name that it has in a route's pattern."""
    beacon: Callable[[int], Beacon]

    def transactions(self):
        """Each with the number of the stage at which it is valid. Of a batch, that is true only of the first."""
        for number, stage in enumerate(self.stages):
            if isinstance(stage.payload, WalletTransaction | TransactionBatch):
                encoded = stage.payload.encoded
                yield number, (encoded,) if isinstance(encoded, bytes) else encoded

    def samples(self):
        """New for each target, whose sketches must not depend on which targets were built before it."""
        samples = Samples(random.Random(0))
        samples.learn(self.records)
        for _, sent in self.transactions():
            samples.learn(Transaction.decode(sent[0]))
        return samples


@functools.cache
def recorded():
    """It has randomness of its own, so that it is the same whichever target asks first."""
    with (
        mock.patch("os.urandom", random.Random("history").randbytes),
        tempfile.TemporaryDirectory(prefix="cbfs-history-") as directory,
        Market(Path(directory), **PARAMETERS) as market,
    ):
        node, submit, stages = market.node, market.node.submit, []

        def record(payload):
            with node._state.reading() as state:
                stage = Stage(tuple(state.cursor()), market.seconds, market.clock(), payload)
            answer = submit(payload)
            stages.append(stage)
            return answer

        with mock.patch.object(node, "submit", record):
            trio.run((story := Story(market)).play)
            record(Tick())
    assert len(stages) <= _MOST_STAGES, "one byte of an input chooses the stage"
    beacon = functools.cache(functools.partial(node._beacon_key.sign, NETWORK.chain_id))
    return History(node.genesis, tuple(stages), story.wallets, story.records, story.path_names, beacon)


class Replay:
    def __init__(self, history, directory, stack):
        self._history = history
        self._scratch = stack.enter_context(closing(Database(directory / "scratch")))

    @contextmanager
    def at(self, number):
        """Nothing that is done in it lasts."""
        stage, state = pick(self._history.stages, number), self._scratch._environment.begin(write=True)
        try:
            state.cursor().putmulti(stage.rows)
            yield machine.context_of(state, self._history.genesis, stage.height, stage.time_ms)
        finally:
            state.abort()

    def _enter(self, state, height, time_ms, payload):
        entry = Entry(height, time_ms, payload, self._history.beacon(position(state).index + 1))
        machine.apply(state, self._history.genesis, entry)

    def apply(self, context, payload):
        """A timer that refuses would stop the ledger for good, so those that follow must all fire."""
        self._enter(context.state, context.height, context.time_ms, payload)
        for _ in range(_MOST_TICKS):
            try:
                self._enter(context.state, max(context.height, timers.next_due(context.state)), context.time_ms, Tick())
            except CbfsError as error:
                raise AssertionError("a timer refused to fire") from error
