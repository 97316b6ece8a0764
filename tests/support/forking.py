"""Starts `cbfs` commands and daemons as forks of a process that has their modules loaded.

Loading is most of what starting one costs. After `install`, `subprocess.Popen` forks a command if its environment has
`VARIABLE` set and a fork can do all that was asked. Each is still a process of its own, and forks its daemons in turn.
Anything else starts afresh, and with CBFS_TEST_FRESH set everything does.
"""

import functools
import inspect
import json
import os
import select
import socket
import subprocess
import sys
from pathlib import Path

IS_WANTED = not os.environ.get("CBFS_TEST_FRESH")
CRASH_POINTS = Path(__file__).with_name("crash_points")
VARIABLE = "CBFS_TEST_FORK"
AFRESH = {VARIABLE: ""}
"""In a command's environment, it makes the command and its daemons start as they do for a user."""

_ROOT = Path(__file__).parents[2]
IN_ANOTHER_PROGRAM = {VARIABLE: "1", "PYTHONPATH": f"{_ROOT}:{_ROOT}/tests/support/forking_site"}
"""In the environment of another Python program, it makes the commands that the program runs forks."""

_MODULES = ("appliance.cli", "appliance.daemons")
_ENTER_NETWORK = "--net="
_NEEDS_A_REAL_START = ("executable", "preexec_fn", "shell", "gid", "gids", "uid")
_Popen = subprocess.Popen
_PARAMETERS = inspect.signature(_Popen._execute_child)


def _starts_as_the_server_did(environment):
    """The interpreter reads some variables only as it starts."""
    usual = {**os.environ, "PYTHONPATH": str(_ROOT)}
    early = {name for name in environment if name.startswith(("PYTHON", "LC_", "LANG"))} - {"PYTHON_KEYRING_BACKEND"}
    return all(environment[name] in (usual.get(name), os.environ.get(name)) for name in early)


@functools.cache
def _new_server():
    """It ends when the last process that could ask it for a fork does."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        command = [sys.executable, "-m", "tests.support.fork_server"]
        return ours, _Popen(command, stdin=theirs, cwd=_ROOT)


def _split(arguments):
    """Into the network namespace, the module and its arguments. None for a command that is not ours."""
    words, network = list(map(os.fsdecode, arguments)), "/proc/self/ns/net"
    if len(words) > 1 and words[0] == "nsenter" and words[1].startswith(_ENTER_NETWORK):
        network, words = words[1].removeprefix(_ENTER_NETWORK), words[2:]
    if words[1:2] == ["-P"]:
        del words[1]
    if words[:2] == [sys.executable, "-m"] and words[2] in _MODULES:
        return network, words[2], words[3:]
    return None


class Popen(_Popen):
    """A fork is the server's child, so its exit status comes from the server."""

    server = None
    _answers = None

    def _execute_child(self, *arguments):
        asked = _PARAMETERS.bind(self, *arguments).arguments
        environment = os.environ if asked["env"] is None else asked["env"]
        if not (
            environment.get(VARIABLE)
            and isinstance(asked["args"], list | tuple)
            and (command := _split(asked["args"]))
            and not any(asked[name] for name in _NEEDS_A_REAL_START)
            and _starts_as_the_server_did(environment)
        ):
            return super()._execute_child(*arguments)
        ends = [asked[name] for name in ("p2cread", "c2pwrite", "errwrite")]
        passed = {number: number if end == -1 else end for number, end in enumerate(ends)}
        passed |= {number: number for number in asked["pass_fds"]}
        order = {
            "module": command[1],
            "arguments": command[2],
            "cwd": os.path.abspath(asked["cwd"] or "."),
            "env": {name: os.fsdecode(value) for name, value in environment.items()},
            "descriptors": list(passed),
            **{name: asked[name] for name in ("umask", "start_new_session", "process_group")},
        }
        server = self.server or _new_server()[0]
        self._answers, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs, open(command[0], "rb") as network:
            descriptors = [theirs.fileno(), server.fileno(), network.fileno(), *passed.values()]
            socket.send_fds(server, [json.dumps(order).encode()], descriptors)
        self.pid, self._child_created = int(self._answers.recv(32)), True
        pipes = ("p2cread", "p2cwrite", "c2pread", "c2pwrite", "errread", "errwrite")
        return self._close_pipe_fds(*(asked[name] for name in pipes))

    def _try_wait(self, wait_flags):
        if not self._answers:
            return super()._try_wait(wait_flags)
        answered = select.poll()
        answered.register(self._answers, select.POLLIN)
        if not answered.poll(0 if wait_flags & os.WNOHANG else None):
            return 0, 0
        with self._answers:
            return self.pid, int(self._answers.recv(32))

    def _internal_poll(self, *arguments, **options):
        if not self._answers:
            return super()._internal_poll(*arguments, **options)
        if self._waitpid_lock.acquire(blocking=False):
            try:
                if self.returncode is None and (ended := self._try_wait(os.WNOHANG))[0]:
                    self._handle_exitstatus(ended[1])
            finally:
                self._waitpid_lock.release()
        return self.returncode


def install(server=None):
    if IS_WANTED:
        subprocess.Popen, Popen.server = Popen, server
