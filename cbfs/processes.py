"""Waiting for any process to end, a child or not."""

import os

import trio


async def wait_for_exit(pid: int) -> None:
    """It is not reaped."""
    try:
        descriptor = os.pidfd_open(pid)
    except ProcessLookupError:
        await trio.lowlevel.checkpoint()
        return
    try:
        await trio.lowlevel.wait_readable(descriptor)
    finally:
        os.close(descriptor)
