"""Runs a command to its end, and passes signals, the terminal and the exit status between it and our caller."""

import math
import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from functools import cache

from cbfs.errors import InvalidError
from cbfs.text import printable
from cbfs_runner.command.reaper import Launch, exit_status, start_reaper
from cbfs_runner.command.signals import ENDING, FORWARDED, queued, was_typed
from cbfs_runner.command.streams import Streams
from cbfs_runner.process_tree import GRACE

_POLL_INTERVAL = 0.05


def run_child(command: Sequence[str], variables: Mapping[str, bytes], *, masked: Mapping[str, bytes]) -> int:
    """The command's exit status, or 128 plus the signal that ended it. Only the main thread may call this."""
    if not command or not command[0]:
        raise InvalidError("there is no command to run")
    environment = _environment(variables)
    core_limit = forbid_core_dumps()
    for stream in filter(None, (sys.stdout, sys.stderr)):
        with suppress(OSError, ValueError):
            stream.flush()
    streams = Streams()
    awaited = FORWARDED | {signal.SIGCHLD, signal.SIGWINCH}
    if masked and os.isatty(1):
        awaited |= {signal.SIGTSTP, signal.SIGCONT}
    with queued(awaited) as inherited, closing(streams):
        if masked:
            streams.open(masked)
        descriptors = streams.redirections, streams.our_ends, streams.controlling_pty
        reaper = start_reaper(Launch(command, environment, core_limit, inherited, *descriptors))
        streams.start()
        status, received = _wait(reaper, streams, awaited)
        streams.announce_exit()
        ending = ENDING - inherited.ignored
        join_output_threads(streams.pumps, ending, bool(ending & received))
    for pump in streams.pumps:
        if pump.failure:
            with suppress(OSError):
                os.write(2, f"cbfs: the command's output was lost: {pump.failure.strerror}\n".encode())
            return status or 1
    return status


def _environment(variables: Mapping[str, bytes]) -> dict[bytes, bytes]:
    environment = {name: value for name, value in os.environb.items() if name and name != b"CBFS_PASSPHRASE"}
    for key, value in variables.items():
        if not key or "=" in key or "\0" in key:
            raise InvalidError("the name of an environment variable cannot be empty, or hold '=' or a NUL")
        if b"\0" in value:
            raise InvalidError(f"the value of {printable(key)} holds a NUL, which no environment variable can")
        environment[os.fsencode(key)] = value
    return environment


@cache
def forbid_core_dumps() -> tuple[int, int]:
    """Returns the limit as it was. It is never put back, because the values stay somewhere in our memory."""
    limit = resource.getrlimit(resource.RLIMIT_CORE)
    resource.setrlimit(resource.RLIMIT_CORE, (0, limit[1]))
    return limit


def _wait(reaper: int, streams: Streams, awaited: frozenset[signal.Signals]) -> tuple[int, set[int]]:
    """The exit status, and the signals that came meanwhile."""
    terminal = streams.terminal
    numbers: set[int] = set()
    while True:
        changed, status = os.waitpid(reaper, os.WNOHANG | os.WUNTRACED)
        if changed and not os.WIFSTOPPED(status):
            return exit_status(status), numbers
        if changed and terminal:
            terminal.suspend()
            os.kill(reaper, signal.SIGCONT)
        received = signal.sigwaitinfo(awaited)
        numbers.add(number := received.si_signo)
        if number == signal.SIGWINCH:
            streams.follow_window_size()
        elif terminal and number == signal.SIGCONT:
            terminal.take()
        elif terminal and (number == signal.SIGTSTP or was_typed(received)):
            terminal.signal_foreground(number)
        # Without a pty the command is in our job, and has had a typed signal already.
        elif number in FORWARDED and not was_typed(received):
            os.kill(reaper, number)


def join_output_threads(threads: Sequence[threading.Thread], ending: frozenset[int], signalled: bool) -> None:
    """A slow reader gets all of the output. One that has stopped reading blocks us only until a signal arrives."""
    deadline = math.inf
    for thread in threads:
        while thread.is_alive() and time.monotonic() < deadline:
            if signalled or ending & signal.sigpending():
                deadline = min(deadline, time.monotonic() + GRACE)
            thread.join(_POLL_INTERVAL)
