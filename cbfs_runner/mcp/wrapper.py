"""The life of a wrapped server. It is stopped as MCP prescribes: its stdin is closed, then SIGTERM, then SIGKILL."""

import os
import signal
import threading
from collections.abc import Mapping, Sequence

from cbfs.errors import InvalidError
from cbfs_runner.command.foreground import forbid_core_dumps, join_output_threads
from cbfs_runner.command.masked_output import Pump
from cbfs_runner.command.reaper import KILL_COMMAND, Launch, exit_status, start_reaper
from cbfs_runner.command.signals import ENDING, FORWARDED, queued, was_typed
from cbfs_runner.mcp.conversation import Conversation
from cbfs_runner.mcp.stdio import clean_environment
from cbfs_runner.process_tree import GRACE, Escalation
from cbss_agent.placeholders.redaction import Redactor

_GRACE_AFTER_EOF = 5.0
_POLL_INTERVAL = 0.25
_AWAITED = FORWARDED | {signal.SIGCHLD}


def wrap_server(command: Sequence[str], values: Mapping[str, bytes], passed: Sequence[str] = ()) -> int:
    """The server's exit status, or 128 plus the signal that ended it. It takes over the main thread and stdio."""
    if not command or not command[0]:
        raise InvalidError("there is no server to run")
    environment = clean_environment(os.environb, values, passed)
    core_limit = forbid_core_dumps()
    redactor = Redactor(values)
    # The lowest free number is given out, so this keeps a pipe from taking a closed standard stream's.
    while os.open(os.devnull, os.O_RDWR) <= 2:
        pass
    (stdin, to_server), (from_server, stdout), (errors, stderr), (exited, exit_notice) = (os.pipe() for _ in range(4))
    ours = (to_server, from_server, errors, exited, exit_notice)
    theirs = {0: stdin, 1: stdout, 2: stderr}
    with queued(_AWAITED) as inherited:
        reaper = start_reaper(
            Launch(command, environment, core_limit, inherited, theirs, ours, None, leave_nothing=True)
        )
        for descriptor in theirs.values():
            os.close(descriptor)
        conversation = Conversation(values, redactor, to_server, from_server)
        error_pump = Pump(errors, 2, redactor.stream(), exited)
        for thread in (conversation.requests, conversation.replies, error_pump):
            thread.start()
        ending = ENDING - inherited.ignored
        status, signalled = _wait(reaper, conversation.over, ending)
        os.close(exit_notice)
        join_output_threads((conversation.replies, error_pump), ending, signalled)
    if conversation.failure:
        raise conversation.failure
    return status


def _wait(reaper: int, over: threading.Event, ending: frozenset[int]) -> tuple[int, bool]:
    """The exit status, and whether we were told to end."""
    escalation, signalled = Escalation(), False
    while not (changed := os.waitpid(reaper, os.WNOHANG))[0]:
        received = signal.sigtimedwait(_AWAITED, _POLL_INTERVAL)
        if received and received.si_signo in FORWARDED:
            # The server is in our job, and has had a typed signal already.
            if not was_typed(received):
                os.kill(reaper, received.si_signo)
            if received.si_signo in ending:
                signalled = True
                escalation.kill_in(GRACE)
        if over.is_set():
            escalation.terminate_in(_GRACE_AFTER_EOF)
        if number := escalation.due():
            os.kill(reaper, KILL_COMMAND if number == signal.SIGKILL else number)
    return exit_status(changed[1]), signalled
