"""How much a mount uploads at once, when others on the machine are uploading too.

Data in flight takes about four times its size in memory. Mounts share one link, which a few of them are enough to
fill, so the rest send one object at a time. None ever waits for another.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cbfs import locks

BYTES_IN_FLIGHT = 16 * 2**20
"""Less than a command sends at once, because a mount shares its memory with the work that it serves."""
_ONE_OBJECT = 1
_SLOTS = 2


@contextmanager
def bytes_in_flight(directory: Path | None) -> Iterator[int]:
    """Yields the bound for one upload. The slots are locks in `directory`. Without one, there is always a slot."""
    slot = _take_slot(directory) if directory else None
    try:
        yield _ONE_OBJECT if directory and slot is None else BYTES_IN_FLIGHT
    finally:
        if slot is not None:
            os.close(slot)


def _take_slot(directory: Path) -> int | None:
    # A full disk may refuse a new lock file, and uploading is what makes room.
    with suppress(OSError):
        for number in range(_SLOTS):
            if (descriptor := locks.acquire(directory / f"upload-{number}.lock")) is not None:
                return descriptor
    return None
