"""What the FUSE process asks of its worker. These carry no version.

A mount that outlives an upgrade restarts its worker from the new release, so their encoding must not change. A
message is tagged with its place in `Request` or `Reply`, so a new one goes at the end.
"""

from dataclasses import field
from typing import Protocol, TypeVar

import trio

from cbfs.codec import U32, U64, decode, encode
from cbfs.crypto.keys import SecretKey
from cbfs.errors import CbfsError, UnavailableError, from_code
from cbfs.ids import CommitId, ObjectId
from cbfs.immutable import immutable
from cbfs.manifest.snapshot import Revision
from cbfs.tree.nodes import Piece
from mount.fs.rebasing import Update

R = TypeVar("R")


@immutable
class Hello:
    """Answered by Welcome."""


@immutable
class Welcome:
    empty: Revision
    hash_key: SecretKey
    cache_key: SecretKey
    private: bool
    erasure: str
    quota_bytes: U64
    write_only: bool = False


@immutable
class Probe:
    """Fails unless a commit could be made now."""


@immutable
class Pull:
    """Answered by Outcome. `target` is a commit number, or None for the latest."""

    base: Revision
    target: U64 | None
    with_differences: bool


@immutable
class Publish:
    """Answered by Outcome. The worker reads the batch from the journal."""

    generation: U64
    commit_id: CommitId
    in_doubt: bool
    message: str
    with_differences: bool


@immutable
class Outcome:
    """`room_bytes` is how much more the ledger will let the volume store. Damage is counted since the last outcome."""

    update: Update | None
    room_bytes: U64
    damaged_shards: U64
    thin_objects: U64
    lost: tuple[str, ...] = ()
    token_room: U64 | None = None
    """What is left of a runner token's quota."""
    about_jobs: tuple[str, ...] = ()


@immutable
class Read:
    """Answered by Data."""

    piece: Piece


@immutable
class Locate:
    """Answered by Data: `index@address,...` for the object's shards."""

    object_id: ObjectId


@immutable
class Data:
    data: bytes = field(repr=False)


@immutable
class Prefetch:
    object_ids: tuple[ObjectId, ...]


@immutable
class Trim:
    """Shrinks the clean cache to `budget` bytes, or further if the disk is full."""

    budget: U64
    disk_full: bool


@immutable
class Verified:
    """Says that every object has been found at full redundancy."""


@immutable
class Measure:
    """Answered by Transfer."""


@immutable
class Transfer:
    """In bytes of files, without parity. `sent_bytes` is of the batch being published, over all of its attempts."""

    sent_bytes: U64
    upload_rate: U64
    download_rate: U64


@immutable
class Done:
    pass


@immutable
class Failure:
    """`not_committed` is the worker's guarantee that a batch has not reached the ledger, and will not."""

    code: str
    message: str
    not_committed: bool = False


WORKER_DIED = Failure(UnavailableError.code, "the sync worker stopped, and is being restarted")

Request = Hello | Probe | Pull | Publish | Read | Locate | Prefetch | Trim | Verified | Measure
Reply = Welcome | Outcome | Data | Done | Failure | Transfer


class Link(Protocol):
    """A connection to a worker, in another process or in this one."""

    async def ask(self, request: Request) -> Reply: ...

    async def tell(self, request: Request) -> None:
        """Sends a request whose answer is of no interest."""
        ...


@immutable
class Question:
    serial: U32
    request: Request


@immutable
class Answer:
    serial: U32
    reply: Reply


def expect(kind: type[R], reply: Reply) -> R:
    if isinstance(reply, Failure):
        raise from_code(reply.code, reply.message)
    if not isinstance(reply, kind):
        raise CbfsError(f"the sync worker answered with {type(reply).__name__}")
    return reply


class Pipe:
    """Length-prefixed messages on a socket pair."""

    def __init__(self, stream: trio.SocketStream) -> None:
        self._stream = stream
        self._sending = trio.StrictFIFOLock()
        self._buffer = bytearray()

    async def send(self, message: Question | Answer) -> None:
        data = encode(message)
        async with self._sending:
            # Half a message would garble all that follow.
            with trio.CancelScope(shield=True):
                await self._stream.send_all(len(data).to_bytes(4) + data)

    async def receive(self, kind: type[R]) -> R:
        """Raises BrokenResourceError once the other process has gone."""
        while len(self._buffer) < 4 or len(self._buffer) < (end := 4 + int.from_bytes(self._buffer[:4])):
            chunk = await self._stream.receive_some(2**18)
            if not chunk:
                raise trio.BrokenResourceError
            self._buffer += chunk
        data = bytes(memoryview(self._buffer)[4:end])
        del self._buffer[:end]
        return decode(kind, data)
