"""Runs `cbfs` commands as forks of a process that has their modules loaded, since loading is most of what one costs.

Each is still a process of its own, and the daemons that it starts are started afresh. With CBFS_TEST_FRESH set, so is
every command.
"""

import functools
import gc
import json
import os
import pkgutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

IS_WANTED = not os.environ.get("CBFS_TEST_FRESH")
_LONGEST_ORDER = 2**17


@functools.cache
def _server():
    """It ends when this process does, and so closes the socket."""
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        process = subprocess.Popen([sys.executable, "-m", __name__], stdin=theirs, cwd=Path(__file__).parents[2])
    return ours, process


def run(arguments, *, cwd, env, timeout, input=b""):
    order = {"arguments": list(map(os.fsdecode, arguments)), "cwd": os.fspath(cwd)}
    order["env"] = {name: os.fsdecode(value) for name, value in env.items()}
    with ExitStack() as stack:
        ours, theirs = map(stack.enter_context, socket.socketpair(type=socket.SOCK_SEQPACKET))
        streams = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(3)]
        os.pwrite(streams[0].fileno(), input, 0)
        socket.send_fds(_server()[0], [json.dumps(order).encode()], [each.fileno() for each in (theirs, *streams)])
        theirs.close()
        ours.settimeout(timeout)
        pid = int(ours.recv(32))
        try:
            status = int(ours.recv(32))
        except BaseException:
            os.kill(pid, signal.SIGKILL)
            raise
        for stream in streams:
            stream.seek(0)
        return subprocess.CompletedProcess(arguments, status, streams[1].read(), streams[2].read())


def _become_the_command(order, streams):
    from appliance.cli import main

    for number, stream in enumerate(streams):
        os.dup2(stream, number)
        os.close(stream)
    os.chdir(order["cwd"])
    os.environ.clear()
    os.environ.update(order["env"])
    sys.argv[1:] = order["arguments"]
    main()


def _serve():
    import appliance.cli

    for module in pkgutil.iter_modules(appliance.cli.__path__):
        if module.name != "__main__":
            import_module(f"appliance.cli.{module.name}")
    for name in ("appliance.scripting", "appliance.secret_access", "cbfs.transport.engines.qh3"):
        import_module(name)
    gc.freeze()
    orders, children = socket.socket(fileno=os.dup(0)), set()
    while (received := socket.recv_fds(orders, _LONGEST_ORDER, 4))[0]:
        order, (answers, *streams), _, _ = received
        if (waiter := os.fork()) == 0:
            orders.close()
            if (pid := os.fork()) == 0:
                os.close(answers)
                _become_the_command(json.loads(order), streams)
            os.write(answers, b"%d" % pid)
            os.write(answers, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
            os._exit(0)
        for descriptor in (answers, *streams):
            os.close(descriptor)
        children = {each for each in (*children, waiter) if not os.waitpid(each, os.WNOHANG)[0]}


if __name__ == "__main__":
    _serve()
