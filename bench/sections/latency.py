"""How long a `stat` that reaches the filesystem takes, at rest and during an upload."""

import ctypes
import itertools
import os
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from bench.home import ScratchHome
from bench.processes import peak_mebibytes, run
from bench.setting import MEBIBYTE, Samples, Setting, print_table

_COPYING, _UPLOADING = "while cp writes it", "while it uploads"
_PAUSE = 0.002
_IDLE_SECONDS = 5
_FORCE_SYNC, _BASIC_FIELDS, _HERE = 0x2000, 0x7FF, -100


def _sample(paths: Iterator[bytes], keep_going: Callable[[], bool]) -> dict[str, float]:
    """`statx` is told not to answer from the kernel's memory."""
    seconds, statx, answer = [], ctypes.CDLL(None).statx, ctypes.create_string_buffer(256)
    while keep_going():
        path, started = next(paths), time.perf_counter()
        failed = statx(_HERE, path, _FORCE_SYNC, _BASIC_FIELDS, answer)
        seconds.append(time.perf_counter() - started)
        if failed:
            raise RuntimeError("a stat failed")
        time.sleep(_PAUSE)
    cuts = statistics.quantiles(seconds, n=100)
    return {"median": cuts[49] * 1e6, "99th percentile": cuts[98] * 1e6, "calls": len(seconds)}


def _during(process: subprocess.Popen[bytes], paths: Iterator[bytes]) -> dict[str, float]:
    figures = _sample(paths, lambda: process.poll() is None)
    if process.returncode:
        raise RuntimeError(f"{process.args!r} failed")
    return figures


def _once(setting: Setting, home: ScratchHome, mount: Path, source: Path) -> dict[str, dict[str, float]]:
    home.run("mount", mount)
    run(["tar", "xf", setting.library_archive], mount)
    home.run("commit")
    os.sync()
    paths, end = itertools.cycle([bytes(path) for path in mount.rglob("*.py")]), time.monotonic() + _IDLE_SECONDS
    results = {"idle": _sample(paths, lambda: time.monotonic() < end)}
    results[_COPYING] = _during(subprocess.Popen(["cp", source, mount / "large"]), paths)
    before = home.stored_bytes()
    results[_UPLOADING] = _during(home.started("commit"), paths)
    results[_UPLOADING]["MiB of shards sent"] = (home.stored_bytes() - before) / MEBIBYTE
    results[_UPLOADING]["the mount's peak MiB"] = peak_mebibytes(home.mount_pids())
    return results


def latency(setting: Setting) -> None:
    samples, source = Samples(), setting.random_file(1024)
    for _ in range(setting.runs):
        with setting.directory() as directory, ScratchHome.open(directory) as home:
            for row, figures in _once(setting, home, directory / "mount", source).items():
                for column, value in figures.items():
                    samples.add(row, column, value)
    rows = samples.rows()
    for row in (_COPYING, _UPLOADING):
        rows[f"{row} / idle"] = {
            column: rows[row][column] / rows["idle"][column] for column in ("median", "99th percentile")
        }
    print_table("An uncached stat beside a 1 GiB file: microseconds, and ratios of them", rows)
