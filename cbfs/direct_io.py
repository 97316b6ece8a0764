"""Writing with O_DIRECT, for bytes that are unlikely to be read soon.

Filling and flushing the page cache costs more CPU time than the write itself. Much of that is in the kernel, where it
delays other programs.
"""

import errno
import fcntl
import mmap
import os

from cbfs.durable import write_all

_ALIGNMENT = 4096
_MIN_DIRECT_SIZE = 64 * 1024
_BUFFER_SIZE = 2**20

_spare_buffers: list[mmap.mmap] = []
"""Mapped memory is aligned, as a direct write needs."""


def write_direct(descriptor: int, data: bytes, position: int) -> None:
    """Writes whole blocks with O_DIRECT where the filesystem allows it, and the rest through the page cache."""
    view = memoryview(data)
    while len(view) >= _MIN_DIRECT_SIZE and position % _ALIGNMENT == 0:
        aligned = min(len(view), _BUFFER_SIZE) // _ALIGNMENT * _ALIGNMENT
        if not (written := _write_aligned(descriptor, view[:aligned], position)):
            break
        view, position = view[written:], position + written
    write_all(descriptor, view, position)


def _write_aligned(descriptor: int, blocks: memoryview, position: int) -> int:
    try:
        buffer = _spare_buffers.pop()
    except IndexError:
        buffer = mmap.mmap(-1, _BUFFER_SIZE)
    flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETFL, flags | os.O_DIRECT)
        buffer[: len(blocks)] = blocks
        return os.pwrite(descriptor, memoryview(buffer)[: len(blocks)], position)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return 0
    finally:
        fcntl.fcntl(descriptor, fcntl.F_SETFL, flags)
        _spare_buffers.append(buffer)
