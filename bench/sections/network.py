"""Storing and fetching, against Tahoe-LAFS. Both are timed through their commands, start-up included."""

import json
import os
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bench.delay import delayed_relays
from bench.home import ScratchHome
from bench.peers.tahoe import tahoe
from bench.processes import run, timed
from bench.sections.everyday import read_whole
from bench.setting import MEBIBYTE, Samples, Setting, print_table

_MEBIBYTES = 512
_MEGABYTES = _MEBIBYTES * MEBIBYTE / 1e6
_TAHOE_PACKAGES = ("asyncio", "email", "encodings", "json", "logging", "multiprocessing")
"""Tahoe-LAFS would take many minutes over the whole tree. These have more files to a directory, which suits it."""
_SHORT = "objects left a shard short, %"
_SLOW_ROUND_TRIP = 0.2


def _files(root: Path) -> list[Path]:
    return sorted(path for path in root.rglob("*") if path.is_file())


def _trees(setting: Setting, directory: Path, serial: int) -> tuple[Path, Path]:
    """The whole tree, and a sample of it whose bytes differ in each run."""
    with tarfile.open(setting.library_archive) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(directory)
    whole, sample = directory / "library", directory / "sample"
    for path in (path for package in _TAHOE_PACKAGES for path in _files(whole / package)):
        copy = sample / path.relative_to(whole)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(path.read_bytes() + b"%d" % serial)
    os.sync()
    return whole, sample


@dataclass(frozen=True)
class _Commands:
    put: Callable[[Path], object]
    get: Callable[[Path], object]
    put_tree: Callable[[Path], object]
    get_tree: Callable[[Path], object]


def _store(samples: Samples, row: str, commands: _Commands, source: Path, tree: Path) -> None:
    samples.add(row, "put, MB/s", _MEGABYTES / timed(commands.put, source))
    os.sync()
    samples.add(row, "tree stored, files/s", len(_files(tree)) / timed(commands.put_tree, tree))
    os.sync()


def _fetch(samples: Samples, row: str, commands: _Commands, source: Path, tree: Path, into: Path) -> None:
    samples.add(row, "get, MB/s", _MEGABYTES / timed(commands.get, into / "large"))
    os.sync()
    samples.add(row, "tree fetched, files/s", len(_files(tree)) / timed(commands.get_tree, into / "tree"))
    run(["cmp", source, into / "large"])
    run(["diff", "-r", tree, into / "tree"])
    (into / "large").unlink()
    os.sync()


def _tahoe(setting: Setting, samples: Samples, source: Path, tree: Path) -> None:
    with setting.directory() as directory, tahoe(directory, setting.tools) as command:
        commands = _Commands(
            lambda path: command("put", path, "bench:large"),
            lambda path: command("get", "bench:large", path),
            lambda path: command("cp", "-r", path, "bench:"),
            lambda path: (
                command("cp", "-r", f"bench:{tree.name}", path.parent),
                (path.parent / tree.name).rename(path),
            ),
        )
        _store(samples, "Tahoe-LAFS", commands, source, tree)
        _fetch(samples, "Tahoe-LAFS", commands, source, tree, directory)


def _cbfs(setting: Setting, samples: Samples, row: str, source: Path, tree: Path, slow_relays: int) -> None:
    with setting.directory() as directory, ScratchHome.open(directory) as home:
        commands = _Commands(
            lambda path: home.run("put", path, "large"),
            lambda path: home.run("get", "large", path),
            lambda path: home.run("put", path, "tree"),
            lambda path: home.run("get", "tree", path),
        )
        with delayed_relays(home, slow_relays, _SLOW_ROUND_TRIP):
            _store(samples, row, commands, source, tree)
        # Reads must meet the slow relay too, so it is first given the shards that writes did not wait for.
        report = json.loads(home.run("verify", "--repair", "--json"))
        samples.add(row, _SHORT, 100 * report["repaired"] / report["objects"])
        with delayed_relays(home, slow_relays, _SLOW_ROUND_TRIP):
            _fetch(samples, row, commands, source, tree, directory)
            home.run("mount", directory / "mount")
            samples.add(row, "cold read in a mount, MB/s", _MEGABYTES / timed(read_whole, directory / "mount/large"))
            seconds = timed(run, ["sh", "-c", "tar c tree | wc -c"], directory / "mount")
            samples.add(row, "cold tree in a mount, files/s", len(_files(tree)) / seconds)
            home.run("unmount", directory / "mount")


@contextmanager
def _ethernet_sized() -> Iterator[None]:
    run(["ip", "link", "set", "lo", "mtu", "1500"])
    try:
        yield
    finally:
        run(["ip", "link", "set", "lo", "mtu", "65536"])


def network(setting: Setting) -> None:
    samples = Samples()
    for serial in range(setting.runs):
        source = setting.random_file(_MEBIBYTES)
        with setting.directory() as inputs:
            whole, sample = _trees(setting, inputs, serial)
            _tahoe(setting, samples, source, sample)
            _cbfs(setting, samples, "CBFS", source, whole, 0)
            _cbfs(setting, samples, "CBFS, one relay 200 ms away", source, whole, 1)
            with _ethernet_sized():
                _cbfs(setting, samples, "CBFS, MTU 1500", source, whole, 0)
    rows = samples.rows()
    for name, row, base in (
        ("CBFS / Tahoe-LAFS", "CBFS", "Tahoe-LAFS"),
        ("MTU 1500 / Tahoe-LAFS", "CBFS, MTU 1500", "Tahoe-LAFS"),
        ("one slow relay / none", "CBFS, one relay 200 ms away", "CBFS"),
    ):
        rows[name] = {column: rows[row][column] / rate for column, rate in rows[base].items() if column != _SHORT}
    rows["a mount / get"] = {
        "cold read in a mount, MB/s": rows["CBFS"]["cold read in a mount, MB/s"] / rows["CBFS"]["get, MB/s"]
    }
    print_table("A 512 MiB file and the standard library: rates, and ratios of them", rows)
