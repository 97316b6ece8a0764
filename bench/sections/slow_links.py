"""`put`, `get` and a mount's sync on home connections, against what the line itself needs for their shards."""

import json
import os
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bench.home import ScratchHome
from bench.processes import run, timed
from bench.setting import MEBIBYTE, Setting, print_table
from bench.shaping import FAR_ADDRESS, Line, home_line
from cbfs.objects.erasure import Erasure

SHORT_QUEUE, BLOATED_QUEUE = 0.05, 2.0
# Megabits a second, the router's queue in seconds, and the file's size in MiB.
_LINES = ((1, SHORT_QUEUE, 1.5), (1, BLOATED_QUEUE, 1.5), (5, SHORT_QUEUE, 7.5), (20, BLOATED_QUEUE, 30))
_UNLIMITED = 10_000
_ERASURE = Erasure(4, 2)
_SMALL_FILES, _SMALL_SIZE = 4, 4096
_READ_PAUSE = 1.0


@contextmanager
def computer_behind(line: Line, directory: Path) -> Iterator[ScratchHome]:
    """It has an account on a cluster at the far end of the line."""
    with ScratchHome.open(directory / "cluster") as cluster:
        cluster.run("up", "--listen", FAR_ADDRESS)
        (directory / "invitation").write_bytes(cluster.run("invite"))
        with ScratchHome.open(directory / "computer", line.computer) as home:
            home.run("auth", "import", directory / "invitation")
            yield home


def _against_the_line(
    line: Line, megabits: float, shard_bytes: float, action: Callable[[], object]
) -> dict[str, float]:
    before = line.offered_bytes()
    seconds = timed(action)
    back, forth = sorted(after - earlier for after, earlier in zip(line.offered_bytes(), before, strict=True))
    return {
        "seconds": seconds,
        "time / the line's": seconds / (shard_bytes * 8 / (megabits * 1e6)),
        "bytes sent / the shards'": forth / shard_bytes,
        "bytes back / the shards'": back / shard_bytes,
    }


def measure(
    line: Line, home: ScratchHome, directory: Path, megabits: float, queue: float, mebibytes: float
) -> dict[str, dict[str, float]]:
    volume, mount, source = ("--volume", directory.name), directory / "mount", directory / "source"
    line.limit(_UNLIMITED, queue)
    home.run("volume", "create", directory.name)
    source.write_bytes(os.urandom(_SMALL_SIZE))
    # A commit each puts them in objects of their own, so that every read of one goes to the relays.
    for number in range(_SMALL_FILES):
        home.run("put", source, f"small-{number}", *volume)
    size = source.write_bytes(os.urandom(int(mebibytes * MEBIBYTE)))
    stored, reads = size * _ERASURE.total / _ERASURE.k, []

    def sync() -> None:
        run(["cp", source, mount / "copy"])
        with home.started("commit", *volume) as commit:
            for number in range(_SMALL_FILES):
                time.sleep(_READ_PAUSE)
                seconds = timed((mount / f"small-{number}").read_bytes)
                if commit.poll() is None:
                    reads.append(seconds)
        if commit.returncode:
            raise RuntimeError("the commit failed")

    line.limit(megabits, queue)
    rows = {
        "put": _against_the_line(line, megabits, stored, lambda: home.run("put", source, "large", *volume)),
        "get": _against_the_line(line, megabits, size, lambda: home.run("get", "large", directory / "got", *volume)),
    }
    home.run("mount", mount, *volume)
    run(["ls", "-l", mount])
    rows["sync"] = _against_the_line(line, megabits, stored, sync)
    rows["sync"]["a small cold read meanwhile, ms"] = 1000 * statistics.median(reads)
    line.limit(_UNLIMITED, queue)
    home.run("unmount", mount)
    # Sending five shards of six would look fast.
    if json.loads(home.run("verify", "--json", *volume, check=False))["degraded"]:
        raise RuntimeError("an object was left a shard short")
    home.run("get", "copy", directory / "copy", *volume)
    for copy in ("got", "copy"):
        run(["cmp", source, directory / copy])
    return rows


def slow_links(setting: Setting) -> None:
    rows = {}
    with setting.directory() as homes, home_line() as line, computer_behind(line, homes) as home:
        for megabits, queue, mebibytes in _LINES:
            with setting.directory() as directory:
                for operation, figures in measure(line, home, directory, megabits, queue, mebibytes).items():
                    rows[f"{megabits} Mbit/s, {queue * 1000:,.0f} ms queue, {operation} {mebibytes} MiB"] = figures
    print_table("Slow links: one run each", rows)
