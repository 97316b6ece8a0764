"""Running the scenario where it can reach nothing, and can leave nothing behind."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence

_TIME_TO_CLEAN_UP = 90
# The shell is process 1, which must reap the daemons that detach. The kernel kills them all when it exits.
_INIT = 'mount -t tmpfs none /run && "$@"; exit $?'


def _unshare() -> list[str]:
    as_root = ["--map-root-user"] if os.geteuid() else []
    spaces = ["--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
    return ["unshare", *as_root, *spaces, "sh", "-c", _INIT, "sh"]


def has_namespaces() -> bool:
    trial = "ip netns add trial && ip link add name hub type bridge && ip link add type veth"
    try:
        return not subprocess.run([*_unshare(), "sh", "-c", trial], capture_output=True, timeout=60).returncode
    except FileNotFoundError:
        return False


def supervise(command: Sequence[str], limit: float, *, in_namespaces: bool) -> int:
    """The command's input closes when it is to stop, which happens even if this process is killed."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    prefix = _unshare() if in_namespaces else []
    with subprocess.Popen([*prefix, *command], stdin=subprocess.PIPE, start_new_session=True) as process:
        try:
            return process.wait(limit)
        except (subprocess.TimeoutExpired, KeyboardInterrupt) as reason:
            print("Interrupted." if isinstance(reason, KeyboardInterrupt) else "Out of time.", file=sys.stderr)
            try:
                process.communicate(timeout=_TIME_TO_CLEAN_UP)
            finally:
                process.kill()
            return 1


def stop_when_input_closes() -> None:
    def watch() -> None:
        os.read(0, 1)
        signal.pthread_kill(main, signal.SIGTERM)

    main = threading.get_ident()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    threading.Thread(target=watch, daemon=True).start()
