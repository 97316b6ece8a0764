"""Local directory trees: making a varied one, and describing one for comparison."""

import hashlib
import os
import random
import stat
from contextlib import suppress
from pathlib import Path


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def stored_files(root):
    """Each file's path and bytes, under a directory that daemons write to. One that vanishes is left out."""
    for directory, _, names in os.walk(root):
        for path in (Path(directory, name) for name in names):
            with suppress(FileNotFoundError):
                if path.is_file():
                    yield path, path.read_bytes()


def describe(root, *, times=True):
    """Each path's type, mode, content, link count and mtime."""
    found = {}
    pending = [b""]
    while pending:
        directory = pending.pop()
        for name in os.listdir(os.path.join(os.fsencode(root), directory)):
            relative = os.path.join(directory, name)
            path = os.path.join(os.fsencode(root), relative)
            status = os.lstat(path)
            if stat.S_ISDIR(status.st_mode):
                pending.append(relative)
                content = None
            elif stat.S_ISREG(status.st_mode):
                with open(path, "rb") as file:
                    content = hashlib.file_digest(file, "blake2b").hexdigest()[:16], status.st_nlink
            else:
                content = os.readlink(path) if stat.S_ISLNK(status.st_mode) else status.st_rdev
            found[relative] = (stat.filemode(status.st_mode), content, status.st_mtime_ns if times else None)
    return found


def make_varied_tree(root):
    (root / "deep/er/empty").mkdir(parents=True)
    for size in (0, 1, 256, 257, 16384, 70_001, 5 * 2**20 + 3):
        (root / f"size-{size}").write_bytes(noise(size, size))
    (root / "deep/script").write_text("#!/bin/sh\n")
    (root / "deep/script").chmod(0o751)
    (root / "deep/link").symlink_to("../size-1")
    (root / "deep/dangling").symlink_to("nowhere")
    os.link(root / "size-70001", root / "deep/er/hard")
    os.mkfifo(root / "fifo")
    (root / os.fsdecode(b"not-utf8-\xff\n")).write_bytes(b"odd")
    with open(root / "sparse", "wb") as file:
        file.seek(3 * 2**20)
        file.write(b"island")
        file.truncate(9 * 2**20)
    os.utime(root / "size-257", ns=(1, 1_234_567_890_123_456_789))
    (root / "deep/er").chmod(0o500)
    return root
