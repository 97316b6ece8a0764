"""A limit on the bytes that may be held in memory at once."""

from collections import deque

import trio


class Budget:
    """A semaphore counted in bytes. Waiters are served in order, so many small requests cannot starve a large one."""

    def __init__(self, size: int) -> None:
        self.free = size
        self._waiting: deque[tuple[int, trio.Event]] = deque()

    def try_take(self, amount: int) -> bool:
        if self._waiting or amount > self.free:
            return False
        self.free -= amount
        return True

    async def take(self, amount: int) -> None:
        """Does not yield to the scheduler when there is room."""
        if self.try_take(amount):
            return
        granted = trio.Event()
        self._waiting.append((amount, granted))
        try:
            await granted.wait()
        except BaseException:
            if granted.is_set():
                self.give_back(amount)
            else:
                self._waiting.remove((amount, granted))
                self.give_back(0)
            raise

    def give_back(self, amount: int) -> None:
        self.free += amount
        while self._waiting and self._waiting[0][0] <= self.free:
            wanted, granted = self._waiting.popleft()
            self.free -= wanted
            granted.set()
