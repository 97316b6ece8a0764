"""Doing one thing on many relays without waiting on the slowest for ever."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from cbfs.errors import AuthError, CapacityError, CbfsError, IntegrityError, UnavailableError
from cbfs.relays.connection import RelayConnection
from cbfs.tasks import task_group

T = TypeVar("T")

_PATIENCE = 3.0


async def on_each(
    relays: Sequence[RelayConnection], action: Callable[[RelayConnection], Awaitable[T]], enough: int
) -> tuple[dict[RelayConnection, T], list[CbfsError]]:
    """Runs `action` on all at once. After `enough` successes, the rest get a short while more."""
    results: dict[RelayConnection, T] = {}
    failures: list[CbfsError] = []
    waiting = set(relays)
    started = trio.current_time()

    async def attempt(relay: RelayConnection) -> None:
        try:
            results[relay] = await action(relay)
        except CbfsError as error:
            failures.append(error.detached())
        waiting.discard(relay)
        if len(results) >= enough:
            now = trio.current_time()
            patience = 0.0 if all(other.silent for other in waiting) else _PATIENCE
            nursery.cancel_scope.deadline = min(nursery.cancel_scope.deadline, now + patience + (now - started))

    async with task_group() as nursery:
        for relay in relays:
            nursery.start_soon(attempt, relay)
    for relay in waiting:
        relay.note_lag()
    return results, failures


def explain(summary: str, failures: Sequence[CbfsError], default: type[CbfsError] = IntegrityError) -> CbfsError:
    """One error for many: of the kind that the user can most readily do something about."""
    for kind in (AuthError, CapacityError, UnavailableError):
        if found := [failure for failure in failures if isinstance(failure, kind)]:
            return kind(f"{summary}: {found[0]}")
    return default(f"{summary}: {failures[0]}" if failures else summary)
