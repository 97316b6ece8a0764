"""Storing and fetching, against Tahoe-LAFS. Both are timed through their commands, start-up included."""

import filecmp
import os
import shutil
import tarfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bench.delay import delayed_relays
from bench.home import ScratchHome
from bench.peers.tahoe import tahoe
from bench.processes import run, timed
from bench.sections.everyday import read_whole
from bench.setting import MEBIBYTE, Samples, Setting, print_table

_MEBIBYTES = 512
_MEGABYTES = _MEBIBYTES * MEBIBYTE / 1e6
_TAHOE_SHARE = 12
"""Tahoe-LAFS gets every twelfth file of the tree, or a run would take many minutes."""
_SLOW_ROUND_TRIP = 0.2


def _files(root: Path) -> list[Path]:
    return sorted(path for path in root.rglob("*") if path.is_file())


def _trees(setting: Setting, directory: Path, serial: int) -> tuple[Path, Path]:
    """The whole tree, and a sample of it whose bytes differ in each run."""
    with tarfile.open(setting.library_archive) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(directory)
    whole, sample = directory / "library", directory / "sample"
    for path in _files(whole)[::_TAHOE_SHARE]:
        copy = sample / path.relative_to(whole)
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(path.read_bytes() + b"%d" % serial)
    os.sync()
    return whole, sample


def _large(samples: Samples, row: str, command: Callable[..., object], source: Path, name: str) -> None:
    back = source.with_name("fetched")
    samples.add(row, "put, MB/s", _MEGABYTES / timed(command, "put", source, name))
    os.sync()
    samples.add(row, "get, MB/s", _MEGABYTES / timed(command, "get", name, back))
    if not filecmp.cmp(source, back, shallow=False):
        raise RuntimeError(f"{row} gave back other bytes")
    back.unlink()
    os.sync()


def _tree(
    samples: Samples, row: str, source: Path, store: Callable[[], object], fetch: Callable[[Path], object]
) -> None:
    count, back = len(_files(source)), source.with_name(f"{source.name}-fetched")
    samples.add(row, "tree stored, files/s", count / timed(store))
    os.sync()
    samples.add(row, "tree fetched, files/s", count / timed(fetch, back))
    if len(_files(back)) != count:
        raise RuntimeError(f"{row} gave back another number of files")
    os.sync()


def _cbfs(setting: Setting, samples: Samples, row: str, source: Path, whole: Path, slow_relays: int) -> None:
    with setting.directory() as directory, ScratchHome.open(directory) as home:
        with delayed_relays(home, slow_relays, _SLOW_ROUND_TRIP):
            _large(samples, row, home.run, source, "large")
            home.run("mount", directory / "mount")
            samples.add(row, "cold read in a mount, MB/s", _MEGABYTES / timed(read_whole, directory / "mount/large"))
            home.run("unmount", directory / "mount")
            os.sync()
            _tree(
                samples, row, whole, lambda: home.run("put", whole, "tree"), lambda back: home.run("get", "tree", back)
            )
            home.run("verify")
        shutil.rmtree(whole.with_name(f"{whole.name}-fetched"))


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
            with setting.directory() as directory, tahoe(directory, setting.tools) as command:
                _large(samples, "Tahoe-LAFS", command, source, "bench:large")
                _tree(
                    samples,
                    "Tahoe-LAFS",
                    sample,
                    lambda: command("cp", "-r", sample, "bench:"),  # noqa: B023
                    lambda back: command("cp", "-r", "bench:sample", back),
                )
            _cbfs(setting, samples, "CBFS", source, whole, 0)
            _cbfs(setting, samples, "CBFS, one relay 200 ms away", source, whole, 1)
            with _ethernet_sized():
                _cbfs(setting, samples, "CBFS, MTU 1500", source, whole, 0)
    rows = samples.rows()
    for name, row, base in (
        ("CBFS / Tahoe-LAFS", "CBFS", "Tahoe-LAFS"),
        ("one slow relay / none", "CBFS, one relay 200 ms away", "CBFS"),
    ):
        rows[name] = {column: rows[row][column] / rate for column, rate in rows[base].items()}
    print_table("A 512 MiB file and the standard library: rates, and ratios of them", rows)
