"""What every section is given: scratch space, the inputs, and a way to print."""

import functools
import itertools
import os
import shutil
import statistics
import sysconfig
import tarfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

MEBIBYTE = 2**20
STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_serials = itertools.count()


@dataclass(frozen=True)
class Setting:
    scratch: Path
    tools: Path
    runs: int
    library: Path = STANDARD_LIBRARY

    @contextmanager
    def directory(self) -> Iterator[Path]:
        path = self.scratch / str(next(_serials))
        path.mkdir()
        try:
            yield path
        finally:
            shutil.rmtree(path)
            os.sync()

    @functools.cached_property
    def library_archive(self) -> Path:
        """The sources of a Python's standard library."""

        def keep(member: tarfile.TarInfo) -> tarfile.TarInfo | None:
            skipped = member.name.endswith(("site-packages", "__pycache__", ".so", ".a"))
            return None if skipped else member

        path = self.scratch / "library.tar"
        with tarfile.open(path, "w") as archive:
            archive.add(self.library, "library", filter=keep)
        return path

    def random_file(self, mebibytes: int) -> Path:
        """New bytes each time, since Tahoe-LAFS does not store the same file twice."""
        path = self.scratch / "random"
        with open(path, "wb") as file:
            for _ in range(mebibytes):
                file.write(os.urandom(MEBIBYTE))
            os.fsync(file)
        return path


class Samples:
    def __init__(self) -> None:
        self._values: dict[tuple[str, str], list[float]] = defaultdict(list)

    def add(self, row: str, column: str, value: float) -> None:
        self._values[row, column].append(value)

    def median(self, row: str, column: str) -> float:
        return statistics.median(self._values[row, column])

    def rows(self) -> dict[str, dict[str, float]]:
        table: dict[str, dict[str, float]] = defaultdict(dict)
        for row, column in self._values:
            table[row][column] = self.median(row, column)
        return table


def print_table(title: str, rows: dict[str, dict[str, float]]) -> None:
    columns: Sequence[str] = list(dict.fromkeys(column for row in rows.values() for column in row))
    print(f"\n{title}\n\n| | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for name, row in rows.items():
        print(
            f"| {name} | {' | '.join(_figure(row[column]) if column in row else '' for column in columns)} |",
            flush=True,
        )


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
