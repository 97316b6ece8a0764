"""The reaper: a process between us and the command.

It outlives a SIGKILL of ours, and so can end what the command started. On a pty it also leads the session, as a shell
would: the kernel does not let Ctrl-Z stop a command that leads its own.

It passes on the signals that it gets, stops when a command on a pty stops, and exits with the command's status.
`KILL_COMMAND` makes it kill the command.
"""

import fcntl
import os
import resource
import signal
import termios
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from cbfs.text import printable
from cbfs_runner.command.signals import ENDING, FORWARDED, Inherited
from cbfs_runner.process_tree import Descendants, signal_on_parent_death

_FAILED, _NOT_EXECUTABLE, _NOT_FOUND = 125, 126, 127
KILL_COMMAND = signal.SIGALRM
_AWAITED = FORWARDED | {signal.SIGCHLD, signal.SIGCONT, KILL_COMMAND}


# Not a dataclass, because importing that module would add a quarter to the time this package takes to load.
class Launch(NamedTuple):
    command: Sequence[str]
    environment: Mapping[bytes, bytes]
    core_limit: tuple[int, int]
    signals: Inherited
    redirections: Mapping[int, int]
    """For a standard descriptor, the one that takes its place."""
    our_ends: Sequence[int]
    """The reaper closes these, or the command would not notice when we do."""
    terminal: int | None
    """The pty that is to control the command."""
    leave_nothing: bool = False
    """Whether the command's descendants are killed even when it exits normally."""

    def __repr__(self) -> str:
        return "Launch(<hidden>)"


def start_reaper(launch: Launch) -> int:
    parent = os.getpid()
    return _fork(lambda: _run_reaper(launch, parent))


def exit_status(wait_status: int) -> int:
    code = os.waitstatus_to_exitcode(wait_status)
    return code if code >= 0 else 128 - code


def _fork(work: Callable[[], int]) -> int:
    if process := os.fork():
        return process
    status = _FAILED
    try:
        status = work()
    except OSError as error:
        os.write(2, f"cbfs: cannot run the command: {error.strerror}\n".encode())
    finally:
        # The caller's stack was copied too, and must not unwind a second time.
        os._exit(status)


def _run_reaper(launch: Launch, parent: int) -> int:
    signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED | {signal.SIGTSTP, signal.SIGTTOU})
    # Only this signal would wake a reaper that is stopped.
    signal_on_parent_death(signal.SIGCONT)
    if os.getppid() != parent:
        return _FAILED
    descendants = Descendants()
    for descriptor in launch.our_ends:
        os.close(descriptor)
    if launch.terminal is not None:
        os.setsid()
        fcntl.ioctl(launch.terminal, termios.TIOCSCTTY, 0)
    reaper = os.getpid()
    child = _fork(lambda: _execute(launch, reaper))
    if launch.terminal is None:
        # The command stays in our caller's job. The reaper leaves, so as not to repeat what is sent to the whole job.
        # It leaves the session too. Otherwise the command's exit could orphan the caller's process group, and the
        # kernel hangs up on such a group if any process in it is stopped.
        os.setsid()
    status = _supervise(launch, parent, child, descendants)
    if launch.terminal is not None:
        # The end of a session hangs up on its foreground group, which may hold servers that the command left running.
        with suppress(OSError):
            os.tcsetpgrp(launch.terminal, reaper)
    return status


def _supervise(launch: Launch, parent: int, child: int, descendants: Descendants) -> int:
    told_to_end = False
    options = os.WNOHANG if launch.terminal is None else os.WNOHANG | os.WUNTRACED
    while os.getppid() == parent:
        process, status = os.waitpid(-1, options)
        if process == child and os.WIFSTOPPED(status):
            signal.raise_signal(signal.SIGSTOP)
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(os.getpgid(child), signal.SIGCONT)
        elif process == child:
            if told_to_end or launch.leave_nothing:
                descendants.stop(gently=True)
            return exit_status(status)
        elif not process and (number := signal.sigwaitinfo(_AWAITED).si_signo) in FORWARDED:
            told_to_end |= number in ENDING and number not in launch.signals.ignored
            with suppress(PermissionError):
                os.kill(child, number)
                if number in ENDING:
                    os.kill(child, signal.SIGCONT)
        elif not process and number == KILL_COMMAND:
            with suppress(PermissionError):
                os.kill(child, signal.SIGKILL)
    descendants.stop(gently=False)
    return _FAILED


def _execute(launch: Launch, reaper: int) -> int:
    signal_on_parent_death(signal.SIGKILL)
    if os.getppid() != reaper:
        return _FAILED
    if launch.terminal is not None:
        os.setpgid(0, 0)
        os.tcsetpgrp(launch.terminal, os.getpid())
    for standard, replacement in launch.redirections.items():
        os.dup2(replacement, standard)
    launch.signals.reinstate()
    resource.setrlimit(resource.RLIMIT_CORE, launch.core_limit)
    try:
        os.execvpe(launch.command[0], list(launch.command), launch.environment)
    except (FileNotFoundError, NotADirectoryError):
        status, cause = _NOT_FOUND, "command not found"
    except OSError as error:
        status, cause = _NOT_EXECUTABLE, f"cannot be run: {error.strerror}"
    os.write(2, f"cbfs: {printable(launch.command[0])}: {cause}\n".encode())
    return status
