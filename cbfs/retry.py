"""When to try again. Nothing here sleeps or reads a clock, so blocking code, trio and the simulation all use it."""

import random
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple, TypeVar

_Result = TypeVar("_Result")


class Backoff(NamedTuple):
    """Delays in seconds that grow by `factor` from `first` to `longest`, and then stay there."""

    first: float
    longest: float
    factor: float = 2.0
    jitter: float = 0.0
    """Each delay is shortened at random by up to this fraction, so that callers who collided do not collide again."""

    def delays(self) -> Iterator[float]:
        """The sequence never ends. To start over after a success, take a new one."""
        delay = min(self.first, self.longest)
        while True:
            yield random.uniform((1 - self.jitter) * delay, delay) if self.jitter else delay
            delay = min(self.factor * delay, self.longest)


async def retry(action: Callable[[], Awaitable[_Result]], error: type[Exception], attempts: int) -> _Result:
    """Repeats `action` at once whenever it raises `error`, as after a lost race. The last attempt's error is raised."""
    for _ in range(attempts - 1):
        try:
            return await action()
        except error:
            continue
    return await action()
