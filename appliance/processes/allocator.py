"""Tunes glibc's allocator for processes that pass megabyte buffers between threads."""

import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_allocator() -> None:
    """By default each thread keeps a heap of its own at its peak size, and large buffers are mapped anew
    each time. One heap that reuses them takes about half the memory and far fewer page faults.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, 8 * 2**20)
        mallopt(_M_TRIM_THRESHOLD, 24 * 2**20)


def release_free_memory() -> None:
    """Gives the heap's free pages back. `free` does that only at the heap's end, and only beyond the threshold."""
    if malloc_trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        malloc_trim(0)
