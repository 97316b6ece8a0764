"""Keeping secrets out of places where they would outlive their use."""

import resource
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def wiped(size: int) -> Iterator[bytearray]:
    """A buffer that is zeroed when the block ends. Python cannot do this for `bytes` or `int`."""
    buffer = bytearray(size)
    try:
        yield buffer
    finally:
        buffer[:] = bytes(size)


def forbid_core_dumps() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, resource.getrlimit(resource.RLIMIT_CORE)[1]))
