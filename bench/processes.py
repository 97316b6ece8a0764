"""Running, timing and watching processes."""

import os
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

TIMEOUT = 1800
_GIT_NAMES = {f"GIT_{who}_{what}": "bench@example.org" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")}
ENVIRONMENT = {
    **os.environ,
    **_GIT_NAMES,
    "GIT_CONFIG_GLOBAL": os.devnull,
    "JFS_RSA_PASSPHRASE": "bench",
    "LC_ALL": "C",
}

Command = Sequence[str | Path]
T = TypeVar("T")


def run(command: Command, cwd: Path | None = None) -> bytes:
    result = subprocess.run(command, cwd=cwd, env=ENVIRONMENT, capture_output=True, timeout=TIMEOUT, check=False)
    if result.returncode:
        raise RuntimeError(f"{command} failed: {result.stderr.decode(errors='replace')[-2000:]}")
    return result.stdout


def timed(action: Callable[..., object], *arguments: object) -> float:
    started = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - started


@contextmanager
def background(command: Command) -> Iterator[subprocess.Popen[bytes]]:
    # Standard input stays open, because a Tahoe-LAFS node exits when it closes.
    process = subprocess.Popen(
        command, env=ENVIRONMENT, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.communicate(timeout=60)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def wait_until(condition: Callable[[], T | None], patience: float = 120) -> T:
    deadline = time.monotonic() + patience
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("a system under test did not become ready")
        time.sleep(0.05)
    return result


def peak_mebibytes(pids: Iterable[int]) -> float:
    """The sum of each process's peak, which is at least the peak of their sum."""
    lines = (line for pid in pids for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return sum(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024


def resident_mebibytes(pids: Iterable[int]) -> dict[str, float]:
    """PSS divides a shared page among the processes that have it. RSS counts it in each."""
    lines = [line.split() for pid in pids for line in Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines()]
    return {name.upper(): sum(int(row[1]) for row in lines if row[0] == f"{name}:") / 1024 for name in ("Pss", "Rss")}


def cpu_seconds(pids: Iterable[int]) -> float:
    clocks = (((~pid) << 3) | 2 for pid in pids)  # The id that `clock_getcpuclockid` gives on Linux.
    return sum(map(time.clock_gettime, clocks))
