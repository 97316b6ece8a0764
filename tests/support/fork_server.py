"""The process that `forking` asks for forks. It does once what each command and daemon would do as it starts."""

import ctypes
import dataclasses
import fcntl
import gc
import json
import os
import pkgutil
import runpy
import select
import socket
import sys
import threading
from contextlib import suppress
from importlib import import_module

from qh3.tls import X25519KeyExchange

from appliance.processes import inheritance
from cbfs import codec
from cbfs.crypto.hashes import keccak256
from cbss_agent.sealing import parameters
from tests.support import forking

_LONGEST_ORDER, _MOST_DESCRIPTORS = 2**18, 16
_LOADED_LATE = (
    "cbfs.transport.engines.qh3",
    "cryptography.hazmat.backends.openssl",
    "encodings.idna",
    "getpass",
    "keyring.backends.null",
)
_PACKAGES = ("appliance", "cbfs", "cbfs_runner", "cbss_agent", "ledger", "mount", "relay")


def _generate_codecs():
    modules = [module for name, module in sys.modules.items() if name.partition(".")[0] in _PACKAGES]
    for kind in {value for module in modules for value in vars(module).values() if isinstance(value, type)}:
        if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"):
            # Not every record is one that can be encoded.
            with suppress(AttributeError, NameError, TypeError):
                codec.prepare(kind)


def _load():
    gc.disable()
    for module in pkgutil.walk_packages(import_module("appliance").__path__, "appliance."):
        if not module.name.endswith(".__main__"):
            import_module(module.name)
    for name in _LOADED_LATE:
        import_module(name)
    _generate_codecs()
    # Each sets its library up on first use. The generator behind the key is seeded again in every fork.
    keccak256(b"")
    X25519KeyExchange()
    # A home records the cost that it was made with. One that a fresh process makes has the real cost.
    parameters.DEFAULT_COST = parameters.Cost(passes=1, memory_kib=8, lanes=1)
    # A preloader that came from here must not serve a mount that is to start afresh, or that needs other hooks.
    inheritance._READ_AT_START += (forking.VARIABLE, "CRASH_POINTS")
    gc.freeze()
    gc.enable()


def _moved_above(least, descriptor):
    moved = fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, least + 1)
    os.close(descriptor)
    return moved


def _reopened(stream):
    """A stream remembers whether its file could seek, and whether it was a terminal."""
    buffering = 1 if stream is sys.stderr else -1
    return open(stream.fileno(), stream.mode, buffering, stream.encoding, stream.errors, "\n", closefd=False)


def _take_place(order, server, network, *passed):
    if not os.path.samestat(os.fstat(network), os.stat("/proc/self/ns/net")):
        assert ctypes.CDLL(None).setns(network, 0) == 0
    os.close(network)
    server, *passed = [_moved_above(max(order["descriptors"]), each) for each in (server, *passed)]
    for number, descriptor in zip(order["descriptors"], passed, strict=True):
        os.dup2(descriptor, number)
        os.close(descriptor)
    sys.stdin, sys.stdout, sys.stderr = map(_reopened, (sys.stdin, sys.stdout, sys.stderr))
    forking.install(socket.socket(fileno=server))
    os.chdir(order["cwd"])
    os.environ.clear()
    os.environ.update(order["env"])
    if order["umask"] >= 0:
        os.umask(order["umask"])
    if order["start_new_session"]:
        os.setsid()
    if order["process_group"] >= 0:
        os.setpgid(0, order["process_group"])


def _run(module, arguments):
    sys.argv[1:], sys.orig_argv = arguments, [sys.executable, "-m", module, *arguments]
    if "CRASH_POINTS" in os.environ:
        runpy.run_path(str(forking.CRASH_POINTS / "sitecustomize.py"))
    try:
        runpy.run_module(module, run_name="__main__")
        status = 0
    except SystemExit as ending:
        status = ending.code or 0
    # Taking the interpreter apart would copy every page that it shares with the server.
    for thread in threading.enumerate():
        if not thread.daemon and thread is not threading.current_thread():
            thread.join()
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def _serve():
    orders, children, ready = socket.socket(fileno=os.dup(0)), {}, select.poll()
    ready.register(orders, select.POLLIN)
    while True:
        source = ready.poll()[0][0]
        if source in children:
            pid, answers = children.pop(source)
            with suppress(BrokenPipeError, ConnectionResetError):
                os.write(answers, b"%d" % os.waitpid(pid, 0)[1])
            ready.unregister(source)
            os.close(source)
            os.close(answers)
            continue
        text, descriptors, _, _ = socket.recv_fds(orders, _LONGEST_ORDER, _MOST_DESCRIPTORS)
        if not text:
            os._exit(0)
        answers, *passed = descriptors
        if (pid := os.fork()) == 0:
            for descriptor in (orders.detach(), answers, *children, *(each for _, each in children.values())):
                os.close(descriptor)
            _take_place(order := json.loads(text), *passed)
            _run(order["module"], order["arguments"])
        for descriptor in passed:
            os.close(descriptor)
        with suppress(BrokenPipeError):
            os.write(answers, b"%d" % pid)
        children[ended := os.pidfd_open(pid)] = pid, answers
        ready.register(ended, select.POLLIN)


if __name__ == "__main__":
    _load()
    _serve()
