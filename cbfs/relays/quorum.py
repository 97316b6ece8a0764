"""Running one request on many relays, without waiting indefinitely for the slowest."""

import math
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from cbfs.errors import AuthError, CapacityError, CbfsError, IntegrityError, UnavailableError
from cbfs.relays.connection import FAR_FACTOR, LATENCY_SLACK, RelayConnection
from cbfs.tasks import background_tasks
from cbfs.transport.progress import MIN_PROGRESS, with_queue_delay

T = TypeVar("T")

_GRACE_PERIOD = 3.0
_MAX_EXTRA_GRACE = 10.0
# A transfer that takes this many seconds is limited by bandwidth, not by a relay's latency.
_SLOW_TRANSFER = 1.0
# How many times slower than the quorum's last relay another may be, and still be waited for.
_MAX_SLOWDOWN, _MAX_SLOWDOWN_IF_LAGGING = 4, 2


class Quorum:
    """Counts answers. After the quorum is reached, it waits briefly for the rest, unless they are known to be slow.

    On a slow link it waits for as long as their bytes keep pace with those of the relays that have answered.
    """

    def __init__(self, enough: int) -> None:
        self.successes = 0
        self.failures: list[CbfsError] = []
        self._enough = enough
        self._waiting: dict[RelayConnection, int] = {}
        """The relays that have not answered, each with its byte count from before the request."""
        self._moved_by_last = 0
        self._usual_round_trip = 0.0
        self._started = math.inf
        self._reached = math.inf
        self._changed = trio.Event()
        self._unexpected_error: Exception | None = None

    def expect(self, relay: RelayConnection) -> None:
        self._started = min(self._started, trio.current_time())
        self._waiting[relay] = relay.progress.moved

    def record_answer(self, relay: RelayConnection, error: Exception | None = None) -> None:
        if relay not in self._waiting:
            return
        moved = relay.progress.moved - self._waiting.pop(relay)
        self._changed.set()
        now = trio.current_time()
        if isinstance(error, CbfsError):
            self.failures.append(error.detached())
        elif error:
            self._unexpected_error = error
        else:
            self.successes += 1
            is_late = now - self._reached > max(2 * LATENCY_SLACK, self._reached - self._started)
            relay.record_write(self._started, is_late=is_late)
            if self.successes <= self._enough:
                self._usual_round_trip = max(self._usual_round_trip, relay.round_trip)
            if self.successes == self._enough:
                self._reached, self._moved_by_last = now, moved

    def _grace_period(self, relay: RelayConnection) -> float:
        return 0.0 if relay.silent else max(self._grace_for_answer(relay), self._grace_for_transfer(relay))

    def _grace_for_transfer(self, relay: RelayConnection) -> float:
        """Returns a grace period that grows as the relay moves bytes, and ends if it stalls or falls far behind."""
        took = self._reached - self._started
        if took < _SLOW_TRANSFER or self._moved_by_last < MIN_PROGRESS:
            return 0.0
        slowdown = _MAX_SLOWDOWN_IF_LAGGING if relay.is_lagging else _MAX_SLOWDOWN
        share = (relay.progress.moved - self._waiting[relay]) / self._moved_by_last
        stalls_at = relay.progress.advanced_at + with_queue_delay(relay.progress.round_trip, _MAX_EXTRA_GRACE)
        return min(took * (slowdown * min(share, slowdown) - 1), stalls_at - self._reached)

    def _grace_for_answer(self, relay: RelayConnection) -> float:
        if relay.is_lagging:
            return 0.0
        if relay.round_trip <= LATENCY_SLACK + FAR_FACTOR * self._usual_round_trip:
            extra = min(self._reached - self._started, _MAX_EXTRA_GRACE)
            return with_queue_delay(relay.progress.round_trip, _GRACE_PERIOD + extra)
        # The relay has a high latency, or has not even connected in the time that the others took to answer.
        return max(0.0, min(relay.connecting_since, self._started) + FAR_FACTOR * LATENCY_SLACK - self._reached)

    async def wait(self) -> bool:
        """Returns whether there were enough successes."""
        while self._waiting:
            is_reached = self.successes >= self._enough
            deadline = self._reached + max(map(self._grace_period, self._waiting)) if is_reached else math.inf
            if deadline <= trio.current_time():
                break
            self._changed = trio.Event()
            with trio.move_on_at(deadline):
                await self._changed.wait()
        if self._unexpected_error:
            raise self._unexpected_error
        return self.successes >= self._enough


async def on_each(
    relays: Sequence[RelayConnection], action: Callable[[RelayConnection], Awaitable[T]], enough: int
) -> tuple[dict[RelayConnection, T], list[CbfsError]]:
    """Runs `action` on all at once, and cancels what the quorum does not wait for."""
    results: dict[RelayConnection, T] = {}
    quorum = Quorum(enough)

    async def attempt(relay: RelayConnection) -> None:
        try:
            results[relay] = await action(relay)
        except CbfsError as error:
            quorum.record_answer(relay, error)
        else:
            quorum.record_answer(relay)

    async with background_tasks() as nursery:
        for relay in relays:
            quorum.expect(relay)
            nursery.start_soon(attempt, relay)
        await quorum.wait()
    return results, quorum.failures


def explain(summary: str, failures: Sequence[CbfsError], default: type[CbfsError] = IntegrityError) -> CbfsError:
    """Summarises many failures as one error, of the kind that the user can most easily act on."""
    for kind in (AuthError, CapacityError, UnavailableError):
        if found := [failure for failure in failures if isinstance(failure, kind)]:
            return kind(f"{summary}: {found[0]}")
    return default(f"{summary}: {failures[0]}" if failures else summary)
