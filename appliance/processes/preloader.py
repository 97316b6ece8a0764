"""A process that has a mount's modules loaded, and starts each new mount as a fork of itself.

Loading is most of the time that a mount takes to start, and forks share the loaded pages. The preloader is forked from
a mount that started afresh, before that one reads its options. It never holds a key or a name, and no mount needs it
once it has started.

A caller sends its `interpreter_digest` and the descriptor of a log. The fork answers with a space, and reads its
environment as a line of JSON. From then on the connection is its standard input and output, as in a fresh start.
If a fork would differ from a fresh start, the preloader ends instead, and the caller's mount leaves a new one.
"""

import json
import os
import signal
import socket
import struct
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from appliance.processes import inheritance
from cbfs import locks
from cbfs.home.layout import Home
from cbfs.local.messages import short_address
from cbfs.processes import set_process_name

NAME = "preloader"
_PEER = struct.Struct("iII")
_ACCEPTED = b" "
_TIMEOUT = 2.0
_CHECK_INTERVAL = 10.0
_IDLE_SECONDS = 600.0


def request_fork(home: Home, log: int, environment: Mapping[str, str]) -> socket.socket | None:
    """Returns the connection to a new fork, or None if the caller has to start afresh."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(_TIMEOUT)
        with short_address(home.socket(NAME)) as address:
            connection.connect(address)
        socket.send_fds(connection, [inheritance.interpreter_digest(environment)], [log])
        if connection.recv(1) == _ACCEPTED:
            connection.settimeout(None)
            connection.sendall(json.dumps(environment).encode() + b"\n")
            return connection.dup()
    return None


def stop(home: Home) -> None:
    if not locks.is_free(home.lock(NAME)):
        # It has nothing to finish, and this also ends one that is suspended.
        locks.signal_holder(home.lock(NAME), signal.SIGKILL)
        locks.is_free(home.lock(NAME), _TIMEOUT)


def start(home: Home, warm_up: Callable[[], None], is_in_use: Callable[[], bool]) -> None:
    """Leaves a preloader, unless one is running. Like `os.fork`, it returns here, and also in each fork of that one.

    The caller must have no threads, and must not have read its standard input.
    """
    if (lock := locks.acquire(home.lock(NAME))) is None:
        return
    if os.fork() == 0:
        locks.record_holder(lock)
        os.setsid()
        with open(os.devnull, "r+b") as null, open(home.log(NAME), "wb") as own_log:
            _set_standard_streams(null.fileno(), own_log.fileno())
        set_process_name("cbfs-preloader")
        connection, log = _serve(home, warm_up, is_in_use)
        os.close(lock)
        _become_callers_child(connection, log)
    else:
        os.close(lock)


def _serve(home: Home, warm_up: Callable[[], None], is_in_use: Callable[[], bool]) -> tuple[socket.socket, int]:
    """Returns only in a fork, with its caller's connection and log."""
    path = home.socket(NAME)
    path.unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX) as listener:
        with short_address(path) as address:
            listener.bind(address)
        path.chmod(0o600)
        listener.listen()
        listener.settimeout(_CHECK_INTERVAL)
        warm_up()
        files, digest = inheritance.loaded_files(), inheritance.interpreter_digest(os.environ)
        versions, used_at = inheritance.versions_of(files), time.monotonic()
        # The kernel reaps the forks.
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        while path.exists() and time.monotonic() < used_at + _IDLE_SECONDS:
            try:
                connection, _ = listener.accept()
            except TimeoutError:
                used_at = time.monotonic() if is_in_use() else used_at
                continue
            log = _receive_request(connection, digest)
            if log is None or inheritance.versions_of(files) != versions:
                break
            if os.fork() == 0:
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                return connection, log
            connection.close()
            os.close(log)
            used_at = time.monotonic()
        path.unlink(missing_ok=True)
        os._exit(0)


def _receive_request(connection: socket.socket, digest: bytes) -> int | None:
    """Returns the caller's log, or None if a fork would not be what the caller could start by itself."""
    with suppress(OSError):
        connection.settimeout(_TIMEOUT)
        theirs, descriptors, _, _ = socket.recv_fds(connection, len(digest), 1)
        pid, _, _ = _PEER.unpack(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _PEER.size))
        if descriptors and theirs == digest and inheritance.confinement(pid) == inheritance.confinement(os.getpid()):
            return descriptors[0]
    return None


def _become_callers_child(connection: socket.socket, log: int) -> None:
    os.setsid()
    with connection:
        connection.settimeout(None)
        _set_standard_streams(connection.fileno(), log)
    os.close(log)
    try:
        os.write(1, _ACCEPTED)
        environment = json.loads(sys.stdin.buffer.readline())
    except (OSError, ValueError):
        # The caller has given up waiting, or was killed.
        os._exit(1)
    os.environ.clear()
    os.environ.update(environment)


def _set_standard_streams(input_and_output: int, log: int) -> None:
    for number, descriptor in enumerate((input_and_output, input_and_output, log)):
        os.dup2(descriptor, number)
