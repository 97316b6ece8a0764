"""The pipes and ptys that replace our standard streams, so that the command's output can be masked."""

import fcntl
import os
import termios
import tty
from collections.abc import Mapping
from contextlib import suppress

from cbfs_runner.command.masked_output import Pump
from cbfs_runner.command.terminal import Terminal, copy_window_size
from cbss_agent.placeholders.masking import Masker


class Streams:
    """With nothing to mask there are none, and the command inherits our descriptors."""

    def __init__(self) -> None:
        self.redirections: dict[int, int] = {}
        self.our_ends: list[int] = []
        self.controlling_pty: int | None = None
        self.terminal: Terminal | None = None
        self.pumps: list[Pump] = []
        self._their_ends: list[int] = []
        self._masters: dict[int, int] = {}
        self._exit_notice: int | None = None

    def open(self, masked: Mapping[str, bytes]) -> None:
        outputs = [descriptor for descriptor in (1, 2) if _is_open(descriptor)]
        exited, self._exit_notice = map(_above_standard, os.pipe())
        self.our_ends += exited, self._exit_notice
        for output in outputs:
            # One pipe for both keeps their order.
            if output == 2 and 1 in outputs and (os.path.sameopenfile(1, 2) or (os.isatty(1) and os.isatty(2))):
                self.redirections[2] = self.redirections[1]
                continue
            ours, theirs = map(_above_standard, os.openpty() if os.isatty(output) else os.pipe())
            self.our_ends.append(ours)
            self._their_ends.append(theirs)
            self.redirections[output] = theirs
            self.pumps.append(Pump(ours, output, Masker(masked), exited))
            if os.isatty(output):
                self._imitate_terminal(output, ours, theirs, exited)

    def start(self) -> None:
        """To be called after the fork, which threads would not survive."""
        while self._their_ends:
            os.close(self._their_ends.pop())
        if self.terminal:
            self.terminal.start()
        for pump in self.pumps:
            pump.start()

    def follow_window_size(self) -> None:
        for output, master in self._masters.items():
            copy_window_size(output, master)

    def announce_exit(self) -> None:
        if self._exit_notice is not None:
            os.write(self._exit_notice, b"\0")

    def close(self) -> None:
        self.announce_exit()
        if self.terminal:
            self.terminal.close()
        # A pump that is stuck in a write would go on to use descriptors that have been reused.
        if not any(pump.is_alive() for pump in self.pumps):
            for descriptor in self.our_ends + self._their_ends:
                os.close(descriptor)

    def _imitate_terminal(self, output: int, master: int, pty: int, exited: int) -> None:
        modes = termios.tcgetattr(output)
        # With stdout in a pipe, the keyboard may belong to a pager, so the terminal's modes are left alone.
        keyboard = self._open_keyboard() if output == 1 else None
        if keyboard is None:
            # Ours still turns LF into CRLF.
            modes[tty.OFLAG] &= ~termios.OPOST
        termios.tcsetattr(pty, termios.TCSANOW, modes)
        copy_window_size(output, master)
        self._masters[output] = master
        if output == 1:
            self.controlling_pty = pty
            self.terminal = Terminal(keyboard, master, exited)
            if os.isatty(0):
                self.redirections[0] = pty

    def _open_keyboard(self) -> int | None:
        """Even with its input in a pipe, a command may ask for a password on /dev/tty."""
        if os.isatty(0):
            return 0
        with suppress(OSError):
            os.tcgetpgrp(1)  # Fails unless this terminal is the one that /dev/tty names.
            self.our_ends.append(_above_standard(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK)))
            return self.our_ends[-1]
        return None


def _is_open(descriptor: int) -> bool:
    try:
        os.fstat(descriptor)
    except OSError:
        return False
    return True


def _above_standard(descriptor: int) -> int:
    """If we were started with a standard stream closed, a new descriptor takes its number."""
    moved = fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, 3)
    os.close(descriptor)
    return moved
