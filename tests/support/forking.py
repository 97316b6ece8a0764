"""Runs `cbfs` commands, and the daemons that they launch, as forks of a process that has their modules loaded.

Loading is most of what starting one costs. Each is still a process of its own. With CBFS_TEST_FRESH set, all are
started afresh.
"""

import functools
import gc
import json
import os
import pkgutil
import runpy
import select
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import trio

IS_WANTED = not os.environ.get("CBFS_TEST_FRESH")
CRASH_POINTS = Path(__file__).with_name("crash_points")
_LONGEST_ORDER = 2**17
_DAEMONS = "appliance.daemons"
_LOADED_LATE = ("appliance.scripting", "cbfs.transport.engines.qh3")


@functools.cache
def _server():
    """It ends when this process does, and so closes the socket."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        process = subprocess.Popen([sys.executable, "-m", __name__], stdin=theirs, cwd=Path(__file__).parents[2])
    return ours, process


class _Fork:
    def __init__(self, server, arguments, streams, *, cwd, env, is_daemon=False):
        order = {"arguments": list(map(os.fsdecode, arguments)), "cwd": os.fspath(cwd), "is_daemon": is_daemon}
        order["env"] = {name: os.fsdecode(value) for name, value in env.items()}
        self._answers, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            socket.send_fds(server, [json.dumps(order).encode()], [theirs.fileno(), server.fileno(), *streams])
        self.pid, self.returncode = int(self._answers.recv(32)), None

    def kill(self):
        if not select.select([self._answers], [], [], 0)[0]:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def wait(self, timeout=None):
        with self._answers as answers:
            answers.settimeout(timeout)
            try:
                self.returncode = int(answers.recv(32))
            except BaseException:
                self.kill()
                raise
        return self.returncode


class _Worker(_Fork):
    async def wait(self):
        await trio.lowlevel.wait_readable(self._answers)
        return super().wait()


def run(arguments, *, cwd, env, timeout, input=b""):
    with ExitStack() as stack:
        streams = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(3)]
        os.pwrite(streams[0].fileno(), input, 0)
        status = _Fork(_server()[0], arguments, [each.fileno() for each in streams], cwd=cwd, env=env).wait(timeout)
        for stream in streams:
            stream.seek(0)
        return subprocess.CompletedProcess(arguments, status, streams[1].read(), streams[2].read())


def _role_and_rest(command):
    return command[command.index(_DAEMONS) + 1 :]


async def _open_worker(server, command, *, stdin, pass_fds, **_):
    """Stands in for the `open_process` that starts a mount's sync worker."""
    with open(os.devnull, "wb") as null:
        streams = (stdin.fileno(), null.fileno(), 2, *pass_fds)
        return _Worker(server, _role_and_rest(command), streams, cwd="/", env=os.environ, is_daemon=True)


def _launch(server, command, *, stderr, cwd, env, **_):
    """Stands in for the `Popen` of a `Launch`."""
    (stdin, our_input), (our_output, stdout) = os.pipe(), os.pipe()
    fork = _Fork(server, _role_and_rest(command), (stdin, stdout, stderr.fileno()), cwd=cwd, env=env, is_daemon=True)
    os.close(stdin)
    os.close(stdout)
    return SimpleNamespace(stdin=os.fdopen(our_input, "wb"), stdout=os.fdopen(our_output, "rb"), wait=fork.wait)


def _become(order, server, streams):
    from appliance.cli import main as command
    from appliance.daemons import main as daemon
    from appliance.processes import launch

    for number, stream in enumerate(streams[:3]):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(order["cwd"])
    os.environ.clear()
    os.environ.update(order["env"])
    sys.argv[1:] = order["arguments"]
    server.set_inheritable(False)
    if order["is_daemon"]:
        os.setsid()
        if "CRASH_POINTS" in os.environ:
            sys.orig_argv = [_DAEMONS, *order["arguments"]]
            runpy.run_path(str(CRASH_POINTS / "sitecustomize.py"))
        if order["arguments"][0] == "mount":
            trio.lowlevel.open_process = functools.partial(_open_worker, server)
        sys.exit(daemon(*order["arguments"]))
    launch.subprocess = SimpleNamespace(Popen=functools.partial(_launch, server), PIPE=None)
    command()


def _load():
    for module in pkgutil.walk_packages(import_module("appliance").__path__, "appliance."):
        if module.name != "appliance.cli.__main__":
            import_module(module.name)
    for name in _LOADED_LATE:
        import_module(name)
    gc.freeze()


def _serve():
    _load()
    orders, children = socket.socket(fileno=os.dup(0)), set()
    while (received := socket.recv_fds(orders, _LONGEST_ORDER, 6))[0]:
        order, (answers, server, *streams), _, _ = received
        if (waiter := os.fork()) == 0:
            orders.close()
            if (pid := os.fork()) == 0:
                os.close(answers)
                _become(json.loads(order), socket.socket(fileno=server), streams)
            os.write(answers, b"%d" % pid)
            os.write(answers, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
            os._exit(0)
        for descriptor in (answers, server, *streams):
            os.close(descriptor)
        children = {each for each in (*children, waiter) if not os.waitpid(each, os.WNOHANG)[0]}


if __name__ == "__main__":
    _serve()
