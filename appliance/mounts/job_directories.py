"""Removing what jobs leave on a runner's disk."""

import os
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path


def remove_tree(directory: Path) -> None:
    """Nothing may be mounted in it. A job can make a tree too deep for `rmtree`, or take away the right to empty it."""
    with suppress(RecursionError):
        shutil.rmtree(directory, ignore_errors=True)
    if os.path.lexists(directory):
        for command in (["chmod", "-R", "u+rwX"], ["rm", "-rf", "--one-file-system"]):
            with suppress(OSError):
                subprocess.run([*command, "--", directory], stderr=subprocess.DEVNULL, check=False)


def remove_empty(parent: Path) -> None:
    for directory in parent.glob("*"):
        with suppress(OSError):
            directory.rmdir()
