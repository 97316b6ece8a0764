"""Signs of life on a terminal. Work that ends quickly shows none, and does not pay for importing rich."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

from appliance.cli import output
from appliance.home import Home
from cbfs.errors import CbfsError
from cbfs.text import printable, size_text

if TYPE_CHECKING:
    from rich.progress import Progress

_DELAY = 0.5
_INTERVAL = 0.1


def _display(*, counts_bytes: bool) -> "Progress":
    from rich import progress
    from rich.console import Console

    label = progress.TextColumn("{task.description}", markup=False)
    columns = (
        (label, progress.BarColumn(), progress.DownloadColumn(binary_units=True), progress.TransferSpeedColumn())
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


@contextmanager
def _shown(label: Callable[[], str], done: Callable[[], int] | None, total: int | None) -> Iterator[None]:
    if not (sys.stderr and sys.stderr.isatty()):
        yield
        return
    ended = threading.Event()

    def draw() -> None:
        if ended.wait(_DELAY):
            return
        display = _display(counts_bytes=done is not None)
        task = display.add_task(printable(label()), total=total)
        with display, output.said_through(lambda text: display.console.out(text, highlight=False)):
            while True:
                display.update(task, description=printable(label()), completed=done() if done else 0, refresh=True)
                if ended.wait(_INTERVAL):
                    return

    thread = threading.Thread(target=draw, daemon=True)
    try:
        thread.start()
        yield
    finally:
        ended.set()
        thread.join()


@contextmanager
def counting(label: str, total: int | None) -> Iterator[Callable[[int], None]]:
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count

    with _shown(lambda: label, lambda: done, total):
        yield advance


def working(label: str) -> AbstractContextManager[None]:
    return _shown(lambda: label, None, None)


def sending(home: Home, label: str, volume: str | None = None) -> AbstractContextManager[None]:
    """Counts down what this machine has yet to upload."""
    from appliance.mounts import registry
    from appliance.startup import is_running

    def describe() -> str:
        with suppress(CbfsError, OSError):
            caches = [record.cache for record in registry.records(home) if volume in (None, record.volume)]
            if unsent := sum(cache.spool_bytes() for cache in caches):
                return f"{label}, {size_text(unsent)} unsent"
        return label

    # With no agent there may be a prompt for the passphrase, which must not be drawn over.
    return _shown(describe, None, None) if is_running(home, "agent") else nullcontext()
