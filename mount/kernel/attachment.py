"""Attaching the request handlers to a directory, and detaching them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyfuse3

from cbfs.errors import CbfsError
from cbfs.text import printable
from mount.kernel import polling
from mount.kernel.handlers import Handlers


@contextmanager
def attached(handlers: Handlers, path: Path, options: set[str]) -> Iterator[None]:
    polling.install()
    try:
        pyfuse3.init(handlers, os.fspath(path), options)
    except RuntimeError:
        raise CbfsError(
            f"the kernel refused to mount {printable(path)}; in a container, add `--cap-add SYS_ADMIN`"
        ) from None
    try:
        yield
    finally:
        pyfuse3.close(unmount=True)
