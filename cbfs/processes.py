"""What the daemons and commands share about operating-system processes. Importing it does not load trio."""

import gc
import os
from contextlib import suppress

from cbfs.errors import InvalidError

_GENERIC_PACKAGES = ("appliance", "ledger", "mount", "relay")


def environment_for_own_modules() -> dict[str, str]:
    """For a child that runs our code. A module on PYTHONPATH must not take the place of one of our packages."""
    environment, ours = dict(os.environ), os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
    entries = path.split(os.pathsep) if (path := environment.get("PYTHONPATH")) else []
    candidates = (os.path.join(entry, name) for entry in entries for name in _GENERIC_PACKAGES)
    # Only when needed, since it also puts our neighbours in site-packages ahead of the standard library.
    if any(os.path.isdir(each) or os.path.exists(f"{each}.py") for each in candidates) and entries[0] != ours:
        environment["PYTHONPATH"] = os.pathsep.join([ours, *entries])
    return environment


def is_switched_on(variable: str) -> bool:
    """Reads a variable that is `on`, which is the default, or `off`."""
    value = os.environ.get(variable) or "on"
    if value not in ("on", "off"):
        raise InvalidError(f"{variable} is {value!r}; set it to on or off")
    return value == "on"


def set_process_name(name: str) -> None:
    """For `ps` and `top`, since a fork has its parent's command line. Linux keeps 15 bytes."""
    with suppress(OSError), open("/proc/self/comm", "w") as file:
        file.write(name)


def freeze_heap(thresholds: tuple[int, int, int] = (5000, 10, 20)) -> None:
    """What start-up built lives as long as the process, so the garbage collector need not walk it again."""
    gc.freeze()
    gc.set_threshold(*thresholds)


async def wait_for_exit(pid: int) -> None:
    """The process need not be a child, and is not reaped."""
    import trio

    try:
        descriptor = os.pidfd_open(pid)
    except ProcessLookupError:
        await trio.lowlevel.checkpoint()
        return
    try:
        await trio.lowlevel.wait_readable(descriptor)
    finally:
        os.close(descriptor)
