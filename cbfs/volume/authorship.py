"""Who made a commit, by what action, and where in the tree.

The record lies just before the head in the head's pack, and is read backwards from there. A reader that knows nothing
of it never looks there, and a commit by such a writer has none.
"""

import enum
import os
import socket
from contextlib import suppress

from cbfs import tags
from cbfs.codec import Format
from cbfs.errors import DecodeError, NewerVersionError
from cbfs.ids import JobId
from cbfs.immutable import immutable

MAX_DEVICE_SIZE = 64
MAX_WHERE_SIZE = 1024
MAX_RECORD_SIZE = 2048
_LENGTH_SIZE = 2


class Action(enum.IntEnum):
    EDIT = 0
    MERGE = 1
    UPDATE = 2
    UNDO = 3
    RESTORE = 4
    COMPACTION = 5


@immutable
class Authorship:
    """`fork` is empty for the volume's own head. `where` is the longest path that every change is at or under.

    It is empty for the root, and None if no path changed.
    """

    device: str
    fork: str
    job: JobId | None
    action: Action
    where: bytes | None

    def dump(self) -> bytes:
        record = _RECORD.dump(self)
        return record + len(record).to_bytes(_LENGTH_SIZE, "little") + tags.AUTHORSHIP

    @staticmethod
    def at_end_of(data: bytes) -> "Authorship | None":
        """No file depends on the record, so one that this release cannot read counts as none."""
        if data.endswith(tags.AUTHORSHIP):
            body = data.removesuffix(tags.AUTHORSHIP)
            start = len(body) - _LENGTH_SIZE - int.from_bytes(body[-_LENGTH_SIZE:], "little")
            with suppress(DecodeError, NewerVersionError):
                return _RECORD.load(body[start:-_LENGTH_SIZE]) if start >= 0 else None
        return None


_RECORD = Format[Authorship](Authorship)


def device_name() -> str:
    name = os.environ.get("CBFS_DEVICE") or socket.gethostname()
    return name.encode(errors="replace")[:MAX_DEVICE_SIZE].decode(errors="ignore")
