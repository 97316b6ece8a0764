"""What a larger volume, a larger file and a larger directory cost."""

import os
import random
import shutil
from pathlib import Path

from appliance.mounts import registry
from bench.home import ScratchHome
from bench.processes import peak_mebibytes, run, timed
from bench.setting import Samples, Setting, print_table
from cbfs.home.layout import Home

_SIZES = (10_000, 100_000, 1_000_000)
_PER_DIRECTORY = 1000


def path_of(mount: Path, number: int) -> Path:
    return mount / f"d{number // _PER_DIRECTORY}" / f"f{number}"


def fill(mount: Path, numbers: range) -> None:
    for number in numbers:
        path = path_of(mount, number)
        if number % _PER_DIRECTORY == 0:
            path.parent.mkdir()
        descriptor = os.open(path, os.O_CREAT | os.O_WRONLY, 0o644)
        os.write(descriptor, b"%300d" % number)
        os.close(descriptor)


def _commit(home: ScratchHome, mount: Path) -> None:
    """Through the mount's socket, so that a command's start-up does not hide what is being measured."""
    record = registry.holding(Home(home.path), mount)
    assert record is not None
    record.daemon.call("commit", None, timeout=None)


def _entries(setting: Setting, home: ScratchHome, mount: Path) -> None:
    samples, filled, chance = Samples(), 0, random.Random(0)

    def read(number: int) -> None:
        if path_of(mount, number).read_bytes() != b"%300d" % number:
            raise RuntimeError("a file came back changed")

    def change_and_commit(number: int) -> None:
        path_of(mount, number).write_bytes(b"%300d" % number)
        _commit(home, mount)

    for size in _SIZES:
        row = f"{size:,} entries"
        home.run("mount", mount)
        samples.add(row, "files made a second", (size - filled) / timed(fill, mount, range(filled, size)))
        _commit(home, mount)
        samples.add(row, "peak MiB while filling", peak_mebibytes(home.mount_pids()))
        filled = size
        for _ in range(2 * setting.runs + 1):
            home.run("unmount", mount)
            shutil.rmtree(home.path / "cache")
            os.sync()
            mounting, reading = timed(home.run, "mount", mount), timed(read, number := chance.randrange(size))
            samples.add(row, "cold mount to first read, s", mounting + reading)
            samples.add(row, "of which the read, s", reading)
            samples.add(row, "first commit of that file, s", timed(change_and_commit, number))
            samples.add(row, "a later commit, s", timed(change_and_commit, number))
        run(["du", "-s", mount])
        samples.add(row, "peak MiB after du of all", peak_mebibytes(home.mount_pids()))
        home.run("unmount", mount)
    rows = samples.rows()
    smallest, *_, largest = rows.values()
    rows["largest / smallest"] = {
        column: largest[column] / smallest[column] for column in largest if column.endswith(", s")
    }
    print_table("Growth of a volume", rows)


def _small_edit(setting: Setting, home: ScratchHome, mount: Path) -> None:
    home.run("put", setting.random_file(1024), "large")
    home.run("mount", mount)
    before = home.stored_bytes()
    with open(mount / "large", "r+b") as file:
        file.seek(2**29)
        file.write(os.urandom(4096))
    home.run("commit")
    print_table(
        "Changing 4 KiB of a 1 GiB file",
        {"all six relays": {"KiB of shards sent": (home.stored_bytes() - before) / 1024}},
    )


def _one_directory(_: Setting, home: ScratchHome, mount: Path) -> None:
    def create(numbers: range) -> None:
        for number in numbers:
            os.close(os.open(mount / f"entry-{number}", os.O_CREAT, 0o644))

    home.run("mount", mount)
    quarters = {
        f"to {start + 25_000:,}": timed(create, range(start, start + 25_000)) for start in range(0, 100_000, 25_000)
    }
    print_table("Filling one directory: seconds for each 25,000 entries", {"CBFS": quarters})


def growth(setting: Setting) -> None:
    for measure in (_entries, _small_edit, _one_directory):
        with setting.directory() as directory, ScratchHome.open(directory) as home:
            measure(setting, home, directory / "mount")
