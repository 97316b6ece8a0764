"""The child of `cbfs.home.child_calls`. Its last line of output is the result or the error, pickled, in hex."""

import json
import os
import pickle
import signal
import sys
from dataclasses import asdict

from appliance.processes.startup import ensure_up, say_on_stderr
from cbfs.errors import CbfsError, first_leaf
from cbfs.home.layout import Home


def _import_secrets(home: Home, path: str, only: list[str], rewrite: bool) -> object:
    from appliance.cli.secrets import with_secrets
    from appliance.home.env_import import EnvImport
    from cbfs.crypto.memory import forbid_core_dumps
    from cbfs.home.secret_access import start_proxies

    forbid_core_dumps()
    importing = EnvImport(path, only, rewrite=rewrite)
    start_proxies(home)
    return asdict(with_secrets(lambda own: importing.run(home, own), changes=True, home=home))


def _outcome(operation: str, home: Home, arguments: str) -> object:
    try:
        if operation == "import_secrets":
            return _import_secrets(home, *json.loads(arguments))
        if operation == "fork_mounts":
            from appliance.mounts.fork_mounts import OPERATIONS

            name, *rest = json.loads(arguments)
            return OPERATIONS[name](home, say_on_stderr, *rest)
        ensure_up(home)
    except BaseException as raised:
        error = first_leaf(raised)
        if isinstance(error, CbfsError):
            # Unpickling a class imports its module.
            return next(kind for kind in type(error).__mro__ if kind.__module__.startswith("cbfs."))(*error.args)
        if isinstance(error, KeyboardInterrupt):
            return CbfsError("interrupted")
        if isinstance(error, OSError | EOFError):
            return error
        raise
    return None


if __name__ == "__main__":
    # A cancelled call terminates this process, and a passphrase prompt must still restore the terminal.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # The parent reads to the end of this pipe, so no long-lived descendant may inherit it.
    with open(os.dup(1), "w") as answer:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        answer.write(f"\n{pickle.dumps(_outcome(sys.argv[1], Home(sys.argv[2]), sys.argv[3])).hex()}")
