"""How long a `stat` that reaches the filesystem takes, at rest and during an upload."""

import itertools
import os
import statistics
import time
from collections.abc import Callable
from pathlib import Path

from bench.home import ScratchHome
from bench.processes import run
from bench.setting import Samples, Setting, print_table

_PAUSE = 0.002
_IDLE_SECONDS = 5
_serials = itertools.count()


def _sample(directory: Path, keep_going: Callable[[], bool]) -> dict[str, float]:
    """Each name is new, so the kernel cannot answer from memory."""
    seconds = []
    while keep_going():
        path = os.fsencode(directory / f"absent-{next(_serials)}")
        started = time.perf_counter()
        os.access(path, os.F_OK)
        seconds.append(time.perf_counter() - started)
        time.sleep(_PAUSE)
    cuts = statistics.quantiles(seconds, n=100)
    return {"median": cuts[49] * 1e6, "99th percentile": cuts[98] * 1e6, "calls": len(seconds)}


def latency(setting: Setting) -> None:
    samples, source = Samples(), setting.random_file(1024)
    for _ in range(setting.runs):
        with setting.directory() as directory, ScratchHome.open(directory) as home:
            mount = directory / "mount"
            home.run("mount", mount)
            run(["tar", "xf", setting.library_archive], mount)
            home.run("commit")
            os.sync()
            end = time.monotonic() + _IDLE_SECONDS
            results = {"idle": _sample(mount / "library", lambda: time.monotonic() < end)}  # noqa: B023
            run(["cp", source, mount / "large"])
            with home.started("commit") as commit:
                results["uploading"] = _sample(mount / "library", lambda: commit.poll() is None)
            for row, figures in results.items():
                for column, value in figures.items():
                    samples.add(row, column, value)
    rows = samples.rows()
    rows["uploading / idle"] = {
        column: rows["uploading"][column] / rows["idle"][column] for column in ("median", "99th percentile")
    }
    print_table("An uncached stat while a 1 GiB file is uploaded: microseconds, and ratios of them", rows)
