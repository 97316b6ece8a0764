"""The names of conflict copies: `name.conflict-<id>.ext`."""

import os
import re

from cbfs.manifest.inode import MAX_NAME_SIZE

_CONFLICT_SUFFIX = re.compile(rb"\.conflict-[0-9a-f]{8}(\.|\Z)")
_MAX_EXTENSION_SIZE = 32


def conflict_name(name: bytes, identifier: int) -> bytes:
    stem, extension = os.path.splitext(name)
    if len(extension) > _MAX_EXTENSION_SIZE:
        stem, extension = name, b""
    tail = b".conflict-%08x%s" % (identifier, extension)
    return stem[: MAX_NAME_SIZE - len(tail)] + tail


def is_conflict_name(name: bytes) -> bool:
    return b".conflict-" in name and _CONFLICT_SUFFIX.search(name) is not None
