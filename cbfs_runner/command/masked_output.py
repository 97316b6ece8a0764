"""One stream of the command's output on its way to ours, through a masker.

It has a thread of its own because a write to our output can block, and signals must get through meanwhile.
"""

import errno
import os
import select
import threading
import time
from contextlib import suppress

from cbss_agent.placeholders.masking import Masker

_CHUNK_SIZE = 64 * 1024
# How long a silence must last before the last few bytes are taken for the end of a prompt.
_PROMPT_DELAY_MS = 20
# Once the command has exited, a process that it left behind may hold the pipe open for ever. These bound the wait
# for such a process, and the reading from it; the size is the most that the command can have left in a pipe.
_LINGER_SECONDS = 0.1
_LINGER_SIZE = 1024 * 1024


class Pump(threading.Thread):
    def __init__(self, source: int, destination: int, masker: Masker, exited: int) -> None:
        """`exited` becomes readable when the command has exited."""
        super().__init__(daemon=True)
        self._source, self._destination, self._masker, self._exited = source, destination, masker, exited
        self.failure: OSError | None = None
        os.set_blocking(source, False)

    def run(self) -> None:
        try:
            self._copy()
            self._write(self._masker.finish())
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.ECONNRESET) and not self._is_hung_up():
                self.failure = error
        finally:
            self._disconnect_source()

    def _copy(self) -> None:
        poll = select.poll()
        poll.register(self._source, select.POLLIN)
        poll.register(self._exited, select.POLLIN)
        # With no events asked for, this reports only that the reader has gone.
        poll.register(self._destination, 0)
        timeout = None
        while self._exited not in (ready := dict(poll.poll(timeout))):
            if self._destination in ready:
                return
            if not ready:
                self._write(self._masker.release_harmless())
            elif self._pass_chunk() is None:
                return
            timeout = _PROMPT_DELAY_MS if ready and self._masker.holding else None
        self._drain()

    def _drain(self) -> None:
        poll = select.poll()
        poll.register(self._source, select.POLLIN)
        deadline, room = time.monotonic() + _LINGER_SECONDS, _LINGER_SIZE
        while room > 0 and poll.poll(max(deadline - time.monotonic(), 0) * 1000):
            if (size := self._pass_chunk()) is None:
                return
            room -= size

    def _pass_chunk(self) -> int | None:
        """How many bytes were read, or None at the end."""
        try:
            data = os.read(self._source, _CHUNK_SIZE)
        except BlockingIOError:
            return 0
        except OSError:  # A pty ends with EIO.
            return None
        self._write(self._masker.feed(data))
        return len(data) or None

    def _write(self, data: bytes) -> None:
        while data:
            try:
                data = data[os.write(self._destination, data) :]
            except BlockingIOError:
                select.select([], [self._destination], [])

    def _is_hung_up(self) -> bool:
        poll = select.poll()
        poll.register(self._destination, 0)
        return any(events & select.POLLHUP for _, events in poll.poll(0))

    def _disconnect_source(self) -> None:
        """The command's next write fails as it would without us. Its number stays in use until its owner closes it."""
        with suppress(OSError), open(os.devnull, "r+b", buffering=0) as nothing:
            os.dup2(nothing.fileno(), self._source, inheritable=False)
