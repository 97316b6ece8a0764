"""Three-way merging of text by line, with `git merge-file`. The content is passed in memory, never on a disk."""

import os
import shutil
import subprocess
from contextlib import ExitStack
from typing import Literal, NamedTuple

from cbfs.errors import CbfsError
from cbfs.text import printable

MAX_TEXT_SIZE = 2**25
_TIMEOUT_SECONDS = 60
_SNIFFED_SIZE = 8000
"""Git calls content binary if it has a zero byte this near its start."""
_MAX_CONFLICTS = 127

_ENVIRONMENT = {"GIT_CONFIG_NOSYSTEM": "1", "GIT_CONFIG_GLOBAL": os.devnull, "GIT_DIR": os.devnull, "LC_ALL": "C"}


class TextMerge(NamedTuple):
    data: bytes
    conflicts: int
    """The number of marked conflicts in `data`. Git stops counting at 127."""


def merge_text(
    base: bytes, ours: bytes, theirs: bytes, labels: tuple[str, str], favour: Literal["ours", "theirs"] | None
) -> TextMerge | None:
    """Returns None for content that is binary, larger than `MAX_TEXT_SIZE`, or that git cannot merge in a minute."""
    versions = (ours, base, theirs)
    if any(len(data) > MAX_TEXT_SIZE or b"\0" in data[:_SNIFFED_SIZE] for data in versions):
        return None
    if (program := shutil.which("git")) is None:
        raise CbfsError("merging a file that both sides changed needs git; install git, then try again")
    command = [os.path.abspath(program), "merge-file", "-p", *([f"--{favour}"] if favour else [])]
    for label in (labels[0], "base", labels[1]):
        command += ["-L", printable(os.fsencode(label))]
    try:
        done = _run(command, versions)
    except subprocess.TimeoutExpired:
        return None
    except OSError as error:
        raise CbfsError(f"could not run `git merge-file`: {error.strerror}") from None
    if not 0 <= done.returncode <= _MAX_CONFLICTS or (done.returncode and b"<<<<<<<" not in done.stdout):
        raise CbfsError(
            f"`git merge-file` failed with status {done.returncode}: {printable(done.stderr[:200].strip())}"
        )
    return TextMerge(done.stdout, done.returncode)


def _run(command: list[str], versions: tuple[bytes, ...]) -> subprocess.CompletedProcess[bytes]:
    with ExitStack() as stack:
        descriptors = []
        for data in versions:
            file = stack.enter_context(open(os.memfd_create("cbfs-merge"), "wb"))
            file.write(data)
            file.flush()
            descriptors.append(file.fileno())
        return subprocess.run(
            [*command, *(f"/dev/fd/{descriptor}" for descriptor in descriptors)],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            cwd="/",
            env=_ENVIRONMENT,
            pass_fds=descriptors,
            timeout=_TIMEOUT_SECONDS,
        )
