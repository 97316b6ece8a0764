"""What `put` takes."""

from collections.abc import Iterable
from typing import BinaryIO

from cbfs.errors import InvalidError
from cbfs.volume.importer import CHUNK_SIZE

Source = bytes | bytearray | memoryview | BinaryIO | Iterable[bytes]


def source_chunks(source: Source) -> Iterable[bytes]:
    if isinstance(source, str):
        raise InvalidError("put takes bytes, a binary file or chunks of bytes; for a local path use upload")
    if isinstance(source, bytes | bytearray | memoryview):
        view = memoryview(source).cast("B")
        return (bytes(view[start : start + CHUNK_SIZE]) for start in range(0, len(view), CHUNK_SIZE))
    read = getattr(source, "read", None)
    return iter(lambda: read(CHUNK_SIZE), b"") if read else source
