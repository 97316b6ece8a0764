"""Attaching the request handlers to a directory, and detaching them."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import pyfuse3

from cbfs.errors import CbfsError
from cbfs.text import printable
from mount.fs.clock import Clock
from mount.kernel import mountpoint, polling, remount
from mount.kernel.file_clock import FileClock
from mount.kernel.handlers import Handlers


@contextmanager
def attached(handlers: Handlers, path: Path, options: set[str]) -> Iterator[None]:
    """Mounts for the block. After an exception the dead mount stays, so that no write reaches the directory beneath."""

    def mount(directory: Path) -> None:
        try:
            pyfuse3.init(handlers, os.fspath(directory), options)
        except RuntimeError:
            raise CbfsError(
                f"the kernel refused to mount {printable(path)}; in a container, add `--cap-add SYS_ADMIN`"
            ) from None

    was_moved = remount.mount_at(path, mount, pyfuse3.close, handlers.tree.state.report_damage)
    device = mountpoint.device_of(path)
    try:
        with polling.installed(), _using_kernel_clock(handlers.tree.clock):
            yield
    except BaseException:
        pyfuse3.close(unmount=False)
        raise
    # libfuse would unmount the directory by the name that it had then.
    is_still_there = was_moved and mountpoint.device_of(path) == device
    pyfuse3.close(unmount=not was_moved)
    if is_still_there:
        mountpoint.detach(path, lazily=True)


@contextmanager
def _using_kernel_clock(clock: Clock) -> Iterator[None]:
    with closing(FileClock()) as kernel_clock:
        previous, clock.read = clock.read, kernel_clock.read_ns
        try:
            yield
        finally:
            clock.read = previous
