"""A program that exchanges two mount points in one step: `exchange.py DIRECTORY NAME NAME`.

Linux refuses to rename a mount point only in a mount namespace where it is one, and elsewhere the mount follows its
directory. So this enters a namespace of its own, detaches the mounts there, and renames. It is a process of its
own because one with threads cannot enter a user namespace, and it imports nothing of this package so as to start fast.
"""

import ctypes
import os
import sys

_CLONE_NEWNS, _CLONE_NEWUSER = 0x2_0000, 0x1000_0000
_MS_REC, _MS_PRIVATE = 0x4000, 0x4_0000
_MNT_DETACH, _UMOUNT_NOFOLLOW = 2, 8
_RENAME_EXCHANGE = 2


def exchange(directory: bytes, first: bytes, second: bytes) -> None:
    libc = ctypes.CDLL(None, use_errno=True)

    def call(name: str, *arguments: object) -> None:
        if getattr(libc, name)(*arguments):
            sys.exit(f"{name}: {os.strerror(ctypes.get_errno())}")

    parent, is_root = os.open(directory, os.O_PATH | os.O_DIRECTORY), os.geteuid() == 0
    call("unshare", _CLONE_NEWNS | (0 if is_root else _CLONE_NEWUSER))
    # Nothing that is unmounted below may be passed on to the namespace that this one was copied from.
    call("mount", None, b"/", None, ctypes.c_ulong(_MS_REC | _MS_PRIVATE), None)
    if is_root:
        for name in (first, second):
            call("umount2", os.path.join(directory, name), _MNT_DETACH | _UMOUNT_NOFOLLOW)
    else:
        # In a user namespace, inherited mounts can only be detached all together.
        call("mount", b"none", b"/proc", b"tmpfs", ctypes.c_ulong(0), None)
        os.chdir("/proc")
        call("pivot_root", b".", b".")
        call("umount2", b".", _MNT_DETACH)
    call("renameat2", parent, first, parent, second, _RENAME_EXCHANGE)


if __name__ == "__main__":
    exchange(*map(os.fsencode, sys.argv[1:]))
