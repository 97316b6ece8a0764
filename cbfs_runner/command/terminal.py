"""Our terminal, while the command has a pty in its place: keys and the window size go in, and modes are put back."""

import fcntl
import os
import select
import signal
import termios
import threading
import time
import tty
from contextlib import suppress
from typing import Any

from cbfs_runner.command.signals import to_this_thread

_SCREEN = 1
_WINDOW_SIZE = bytes(8)
# A shell sends no signal when it brings a running job to the foreground.
_FOREGROUND_POLL_MS = 200
# Time for the pump to show what a full-screen program prints to tidy up before it stops.
_FINAL_OUTPUT_SECONDS = 0.05


def copy_window_size(source: int, destination: int) -> None:
    with suppress(OSError):
        fcntl.ioctl(destination, termios.TIOCSWINSZ, fcntl.ioctl(source, termios.TIOCGWINSZ, _WINDOW_SIZE))


class Terminal:
    def __init__(self, keyboard: int | None, master: int, exited: int) -> None:
        """`exited` becomes readable when the command has exited."""
        self._keyboard, self._master, self._exited = keyboard, master, exited
        self._lock = threading.RLock()
        self._saved_modes: list[Any] | None = None
        self._typist = threading.Thread(target=self._pass_keys, daemon=True)

    def start(self) -> None:
        self.take()
        self._typist.start()

    def close(self) -> None:
        if self._typist.is_alive():
            self._typist.join()
        self._restore_modes()

    def take(self) -> bool:
        """Turns raw mode on, unless this job is in the background."""
        with self._lock, suppress(termios.error):
            if self._foreground_group() not in (None, os.getpgrp()):
                return False
            if self._keyboard is not None:
                self._saved_modes = self._saved_modes or termios.tcgetattr(_SCREEN)
                tty.setraw(_SCREEN, termios.TCSADRAIN)
                if not os.isatty(0):
                    # Ctrl-C and Ctrl-Z must still reach whatever feeds our input.
                    modes = termios.tcgetattr(_SCREEN)
                    modes[tty.LFLAG] |= self._saved_modes[tty.LFLAG] & termios.ISIG
                    termios.tcsetattr(_SCREEN, termios.TCSANOW, modes)
            copy_window_size(_SCREEN, self._master)
        return True

    def signal_foreground(self, number: int) -> None:
        """Does on the pty what a key such as Ctrl-C did on our terminal."""
        with suppress(OSError):
            if (group := os.tcgetpgrp(self._master)) > 0:
                os.killpg(group, number)

    def suspend(self) -> None:
        """Stops our job as the command has stopped, and returns when a shell continues it."""
        time.sleep(_FINAL_OUTPUT_SECONDS)
        with self._lock:
            self._restore_modes()
            handler = signal.signal(signal.SIGTSTP, signal.SIG_DFL)
            to_this_thread(signal.SIGTSTP)
            if self._foreground_group() == os.getpgrp():
                os.killpg(0, signal.SIGTSTP)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTSTP})
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTSTP})
            signal.signal(signal.SIGTSTP, handler)
            self.take()

    def _restore_modes(self) -> None:
        with self._lock, suppress(termios.error):
            modes, self._saved_modes = self._saved_modes, None
            # In the background the modes are the shell's again.
            if modes and self._foreground_group() in (None, os.getpgrp()):
                termios.tcsetattr(_SCREEN, termios.TCSADRAIN, modes)

    def _foreground_group(self) -> int | None:
        """None if the terminal does not control this process, in which case there is no job control."""
        try:
            return os.tcgetpgrp(_SCREEN)
        except OSError:
            return None

    def _pass_keys(self) -> None:
        if self._keyboard is None:
            return
        # A read from the background then fails, instead of stopping us.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTTIN})
        while self._await(self._keyboard, select.POLLIN):
            try:
                keys = os.read(self._keyboard, 4096)
            except OSError:
                if self._has_exited(_FOREGROUND_POLL_MS):
                    return
                continue
            if not keys:
                return
            while keys and self._await(self._master, select.POLLOUT):
                try:
                    keys = keys[os.write(self._master, keys) :]
                except BlockingIOError:
                    continue
                except OSError:
                    return

    def _await(self, descriptor: int, event: int) -> bool:
        """Waits for the foreground and then for the descriptor. False once the command has exited."""
        poll = select.poll()
        poll.register(descriptor, event)
        poll.register(self._exited, select.POLLIN)
        while True:
            if not (self._saved_modes or self.take()):
                if self._has_exited(_FOREGROUND_POLL_MS):
                    return False
            elif ready := dict(poll.poll(_FOREGROUND_POLL_MS)):
                return self._exited not in ready

    def _has_exited(self, timeout_ms: int) -> bool:
        poll = select.poll()
        poll.register(self._exited, select.POLLIN)
        return bool(poll.poll(timeout_ms))
