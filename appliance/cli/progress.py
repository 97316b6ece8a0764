"""Progress bars and spinners. Work that ends quickly shows none, and does not pay for importing rich."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING

from appliance.cli import output
from cbfs.errors import CbfsError
from cbfs.home.layout import Home
from cbfs.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress

_DELAY = 0.5
_INTERVAL = 0.1
_POLL_INTERVAL = 0.5

Count = Callable[[], tuple[int, int | None] | None]
"""Gives the bytes done and their total if that is known, or None while there are no bytes to count."""


def _display(*, counts_bytes: bool) -> "Progress":
    from rich import progress
    from rich.console import Console

    label = progress.TextColumn("{task.description}", markup=False)
    columns = (
        (
            label,
            progress.BarColumn(),
            progress.DownloadColumn(binary_units=True),
            progress.TransferSpeedColumn(),
            progress.TimeRemainingColumn(),
        )
        if counts_bytes
        else (progress.SpinnerColumn("line"), label, progress.TimeElapsedColumn())
    )
    return progress.Progress(
        *columns,
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )


def is_drawn() -> bool:
    return bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def shown(label: str, count: Count) -> Iterator[None]:
    """`count` is called from another thread, and only once the work has taken a while."""
    if not is_drawn():
        yield
        return
    ended = threading.Event()

    def draw() -> None:
        if ended.wait(_DELAY):
            return
        counted = count()
        while not ended.is_set():
            counts_bytes = counted is not None
            display = _display(counts_bytes=counts_bytes)
            done, total = counted or (0, None)
            task = display.add_task(printable(label), total=total, completed=done)
            with display, output.redirected_messages(partial(display.console.out, highlight=False)):
                while not ended.wait(_INTERVAL) and ((counted := count()) is not None) == counts_bytes:
                    done, total = counted or (0, None)
                    display.update(task, completed=done, total=total, refresh=True)

    thread = threading.Thread(target=draw, daemon=True)
    try:
        thread.start()
        yield
    finally:
        ended.set()
        thread.join()


@contextmanager
def counting(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yields a function that takes each count of bytes."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count

    with shown(label, lambda: (done, total)):
        yield advance


def working(label: str) -> AbstractContextManager[None]:
    return shown(label, lambda: None)


def sending(home: Home, label: str, volume: str | None = None) -> AbstractContextManager[None]:
    """Counts down what this machine has yet to upload."""
    from appliance.mounts.publishing import left_to_upload

    done, left, poll_at = 0, 0, 0.0

    def count() -> tuple[int, int] | None:
        nonlocal done, left, poll_at
        if time.monotonic() >= poll_at:
            with suppress(CbfsError, OSError):
                before, left = left, left_to_upload(home, volume)
                done += max(0, before - left)
            poll_at = time.monotonic() + _POLL_INTERVAL
        return (done, done + left) if done + left else None

    # With no key agent there may be a prompt for the passphrase, which must not be drawn over.
    return shown(label, count) if home.key_agent.is_running() else nullcontext()
