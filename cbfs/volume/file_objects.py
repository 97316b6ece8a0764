"""Python's own `io` classes over an open file's content, and their async form."""

import errno
import io
import operator
import os
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import IO, Any, AnyStr, Generic, Literal, Self, cast

import trio

from cbfs.boundary import Boundary, public
from cbfs.builtin_errors import with_builtin_base
from cbfs.errors import CbfsError, InvalidError
from cbfs.immutable import immutable
from cbfs.volume.file_content import EditedContent, FileContent

BinaryMode = Literal["rb", "wb", "ab", "xb", "r+b", "w+b", "a+b", "x+b", "rb+", "wb+", "ab+", "xb+"]
TextMode = Literal["r", "w", "a", "x", "r+", "w+", "a+", "x+", "rt", "wt", "at", "xt", "r+t", "w+t", "a+t", "x+t"]

Run = Callable[[Callable[[], Awaitable[Any]]], Any]
"""Runs a coroutine function in the client's event loop, and blocks until it ends."""

_BUFFER_SIZE = 256 * 1024
_MAX_STEP = 4 * 2**20


@immutable
class OpenMode:
    """The arguments of `open` after the path, checked."""

    letters: str
    encoding: str | None = None
    errors: str | None = None
    newline: str | None = None

    def __post_init__(self) -> None:
        given = set(self.letters)
        if (
            len(given) < len(self.letters)
            or given - set("rwxabt+")
            or len(given & set("rwxa")) != 1
            or given > set("bt")
        ):
            raise InvalidError(f"{self.letters!r} is not a mode; write one such as 'r', 'wb', 'ab' or 'r+b'")
        if "b" in given and (self.encoding, self.errors, self.newline) != (None, None, None):
            raise InvalidError("a binary mode takes no encoding, errors or newline")
        io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8", self.errors, self.newline)

    @property
    def reads(self) -> bool:
        return "r" in self.letters or "+" in self.letters

    @property
    def writes(self) -> bool:
        return "r" not in self.letters or "+" in self.letters


class RawFile(io.RawIOBase):
    """It has no `name`, because some libraries would open that name on the local disk in its place."""

    def __init__(self, content: FileContent, mode: OpenMode, run: Run, boundary: Boundary | None) -> None:
        self.content = content
        self.boundary = boundary
        self.mode = mode.letters.replace("t", "").replace("b", "") + "b"
        self.while_saving: Callable[[], AbstractContextManager[object]] = nullcontext
        self._open_mode = mode
        self._run = run
        self._position = content.size if "a" in mode.letters else 0
        self._is_discarded = self._has_failed = self._is_position_lost = False

    def __del__(self) -> None:
        """The outermost object closes it. In a reference cycle this one could go first, ahead of buffered bytes."""

    def readable(self) -> bool:
        return self._open_mode.reads

    def writable(self) -> bool:
        return self._open_mode.writes

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.content.size}
        if whence not in origins or origins[whence] + offset < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._position = origins[whence] + offset
        self._is_position_lost &= whence == os.SEEK_CUR
        return self._position

    def _checked_position(self) -> int:
        """When a read fails, `io` drops the bytes that it had gathered, so a second try would skip them."""
        if self._is_position_lost:
            raise with_builtin_base(CbfsError("a read of this file failed partway; seek before using it again"))
        return self._position

    def _read(self, length: int) -> bytes:
        start, self._is_position_lost = self._checked_position(), True
        data: bytes = self._run(lambda: self.content.read(start, length))
        self._position, self._is_position_lost = start + len(data), False
        return data

    def readinto(self, buffer: Any, /) -> int:
        view = memoryview(buffer).cast("B")
        data = self._read(min(len(view), _MAX_STEP))
        view[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._read(self.content.size)

    @contextmanager
    def _editing(self) -> Iterator[EditedContent]:
        if not isinstance(self.content, EditedContent):
            raise io.UnsupportedOperation("the file was opened for reading")
        try:
            yield self.content
        except BaseException:
            self._has_failed = True
            raise

    def write(self, buffer: Any, /) -> int:
        data = bytes(memoryview(buffer).cast("B")[:_MAX_STEP])
        if data and not self._is_discarded:
            with self._editing() as content:
                start = content.size if "a" in self.mode else self._checked_position()
                self._run(lambda: content.write(start, data))
            self._position = start + len(data)
        return len(data)

    def truncate(self, size: int | None = None, /) -> int:
        new_size = self._checked_position() if size is None else operator.index(size)
        if new_size < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        with self._editing() as content:
            self._run(lambda: content.truncate(new_size))
        return new_size

    def discard(self) -> None:
        """From here on, writes are dropped and closing saves nothing."""
        self._is_discarded = True

    def close(self) -> None:
        if self.closed:
            return
        super().close()
        if not isinstance(content := self.content, EditedContent):
            return
        try:
            if self._has_failed and not self._is_discarded:
                raise with_builtin_base(CbfsError("a write to this file failed, so none of its changes were saved"))
            if content.is_changed and not self._is_discarded:
                with self.while_saving():
                    self._run(content.save)
        finally:
            content.release()


class _Outermost(io.IOBase):
    """A `with` block that raises saves nothing. An object that is dropped is closed, as any file is."""

    raw_file: RawFile

    @property
    def size(self) -> int:
        """In bytes."""
        self.flush()
        return self.raw_file.content.size

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind:
            self.raw_file.discard()
        self.close()

    def __del__(self) -> None:
        raw = getattr(self, "raw_file", None)
        if raw is None or raw.closed or not raw.writable() or not raw.boundary:
            return
        if raw.boundary.is_closed or raw.boundary.is_inherited:
            return
        if raw.boundary.may_block:
            self.close()
        else:
            # The garbage collector has run in a thread that closing would wait for.
            threading.Thread(target=self.close).start()


class _Reader(_Outermost, io.BufferedReader):
    pass


class _Writer(_Outermost, io.BufferedWriter):
    pass


class _ReaderWriter(_Outermost, io.BufferedRandom):
    pass


class _Text(_Outermost, io.TextIOWrapper):
    def detach(self) -> Any:
        buffer = super().detach()
        buffer.raw_file = vars(self).pop("raw_file")  # type: ignore[attr-defined]
        return buffer


def buffered(raw: RawFile, mode: OpenMode) -> IO[Any]:
    """What the built-in `open` would return, except that text is UTF-8 by default."""
    kind = _ReaderWriter if mode.reads and mode.writes else _Writer if mode.writes else _Reader
    file: Any = kind(raw, _BUFFER_SIZE)
    if "b" not in mode.letters:
        file = _Text(file, mode.encoding or "utf-8", mode.errors, mode.newline)
        file.mode = mode.letters
    file.raw_file = raw
    return cast(IO[Any], file)


class AsyncFile(Generic[AnyStr]):
    """A file object whose methods are coroutines. Unlike a blocking one, it is not closed by being dropped."""

    def __init__(self, content: FileContent, mode: OpenMode, boundary: Boundary | None) -> None:
        self.boundary = boundary
        self._raw = RawFile(content, mode, lambda action: trio.from_thread.run(_awaited, action), None)
        self._file: IO[AnyStr] = buffered(self._raw, mode)
        # One call at a time, and none of the shared worker threads, which the call itself may need.
        self._turn = trio.CapacityLimiter(1)

    @public
    async def _call(self, method: Callable[..., Any], *arguments: object) -> Any:
        return await trio.to_thread.run_sync(method, *arguments, limiter=self._turn)

    @property
    def closed(self) -> bool:
        return self._raw.closed

    async def read(self, size: int = -1) -> AnyStr:
        return cast(AnyStr, await self._call(self._file.read, size))

    async def readline(self, size: int = -1) -> AnyStr:
        return cast(AnyStr, await self._call(self._file.readline, size))

    async def write(self, data: AnyStr) -> int:
        return cast(int, await self._call(self._file.write, data))

    async def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return cast(int, await self._call(self._file.seek, offset, whence))

    async def tell(self) -> int:
        return cast(int, await self._call(self._file.tell))

    async def truncate(self, size: int | None = None) -> int:
        return cast(int, await self._call(self._file.truncate, size))

    async def aclose(self) -> None:
        """Saves the file's changes in the volume."""
        try:
            await self._call(self._file.close)
        finally:
            self._drop()

    def _drop(self) -> None:
        self._raw.discard()
        self._raw.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._drop() if kind else await self.aclose()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> AnyStr:
        if not (line := await self.readline()):
            raise StopAsyncIteration
        return line


async def _awaited(action: Callable[[], Awaitable[Any]]) -> Any:
    return await action()
