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


class RestartPolicy:
    """A process that died is restarted soon, and less soon each time that it exits with an error right away."""

    _BACKOFF = Backoff(0.5, 5.0)

    def __init__(self) -> None:
        self._delays = self._BACKOFF.delays()

    def delay_after(self, status: int, seconds_run: float) -> float:
        """A negative `status` means that a signal killed it, which is no reason to expect another failure."""
        if status < 0 or seconds_run > self._BACKOFF.longest:
            self._delays = self._BACKOFF.delays()
        return next(self._delays)
