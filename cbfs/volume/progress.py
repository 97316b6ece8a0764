"""Reporting the progress of a transfer."""

from collections.abc import Callable

import trio

Progress = Callable[[int], None]
"""Called with the number of bytes moved since the last call, possibly from a worker thread."""


def no_progress(_: int) -> None:
    pass


def cancellable(progress: Progress) -> Progress:
    """For a worker thread, which then ends at its next report if its task has been cancelled."""

    def report(count: int) -> None:
        trio.from_thread.check_cancelled()
        progress(count)

    return report
