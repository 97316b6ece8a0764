"""Atomic, durable file writes: after a power cut, a file has either its old content or its new content."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def opened(path: Path, flags: int) -> Iterator[int]:
    """Yields a descriptor, and closes it afterwards. A file that this creates has mode 0600."""
    descriptor = os.open(path, flags, 0o600)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def sync_directory(directory: Path) -> None:
    with opened(directory, os.O_RDONLY | os.O_DIRECTORY) as descriptor:
        os.fsync(descriptor)


def make_directory(directory: Path) -> None:
    """Creates a private directory and any missing parents, and makes their names durable."""
    if directory.is_dir():
        return
    make_directory(directory.parent)
    directory.mkdir(mode=0o700, exist_ok=True)
    try:
        sync_directory(directory.parent)
    except OSError:
        # Otherwise the next call would find the directory and assume that its name is durable.
        with suppress(OSError):
            directory.rmdir()
        raise


def write_all(descriptor: int, data: bytes | bytearray | memoryview, position: int) -> None:
    view = memoryview(data)
    while view:
        written = os.pwrite(descriptor, view, position)
        view, position = view[written:], position + written


def replace_file(
    path: Path, data: bytes, *, scratch: Path | None = None, write: Callable[[int, bytes, int], None] = write_all
) -> None:
    """Atomically writes `data` to `path`, mode 0600. The temporary file goes in `scratch`, on the same filesystem."""
    temporary = (scratch or path.parent) / f".draft-{os.urandom(8).hex()}"
    try:
        descriptor = os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except OSError as error:
        error.filename = os.fspath(scratch or path)
        raise
    try:
        write(descriptor, data, 0)
        os.fsync(descriptor)
        os.replace(temporary, path)
    except BaseException as error:
        temporary.unlink(missing_ok=True)
        if isinstance(error, OSError) and error.errno and not error.filename:
            # Without a file name, a "disk full" message would not say which disk.
            error.filename = os.fspath(path)
        raise
    finally:
        os.close(descriptor)
    sync_directory(path.parent)
