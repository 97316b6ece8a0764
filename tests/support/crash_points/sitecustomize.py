"""Loaded into a mount's processes by the fault tests, through PYTHONPATH or at a fork. The product has no such hooks.

A test writes `<point>` in the directory CRASH_POINTS. The next time that point is passed, the file is removed
and obeyed: it holds either process ids to kill, or the word `raise`.
"""

import functools
import inspect
import os
import signal
import sys
from pathlib import Path


def reach(point):
    path = Path(os.environ["CRASH_POINTS"], point)
    try:
        order = path.read_text()
        path.unlink()
    except FileNotFoundError:
        return
    if order == "raise":
        raise RuntimeError(f"a fault was injected at {point}")
    for pid in order.split():
        os.kill(int(pid), signal.SIGKILL)


def watch(owner, name, point):
    """`point` is a name, or gives one from the call's arguments. It is reached before and after the call."""
    original = getattr(owner, name)

    def name_of(arguments):
        return point(*arguments) if callable(point) else point

    async def asynchronous(*arguments, **options):
        reach(f"before {name_of(arguments)}")
        result = await original(*arguments, **options)
        reach(f"after {name_of(arguments)}")
        return result

    def synchronous(*arguments, **options):
        reach(f"before {name_of(arguments)}")
        result = original(*arguments, **options)
        reach(f"after {name_of(arguments)}")
        return result

    setattr(
        owner, name, functools.wraps(original)(asynchronous if inspect.iscoroutinefunction(original) else synchronous)
    )


# A mount's first worker is a fork of it, and so needs these too.
if "appliance.daemons" in sys.orig_argv and {"mount", "sync-worker"} & set(sys.orig_argv):
    from cbfs.chain.client import LedgerClient
    from cbfs.relays.access import VolumeAccess
    from cbfs.volume.store import ObjectStore

    watch(VolumeAccess, "put_shard", "a shard")
    watch(VolumeAccess, "put_placement", "a placement")
    watch(ObjectStore, "store", lambda _, sealed: f"the {sealed.descriptor.object_path}")
    watch(LedgerClient, "commit", "the root")
if "appliance.daemons" in sys.orig_argv and "mount" in sys.orig_argv:
    from mount.cache.state import LocalState
    from mount.fs import namespace
    from mount.sync import syncer

    watch(LocalState, "freeze", "the freeze")
    watch(syncer, "rebase", "the rebase")
    watch(namespace, "create", "a creation")
