"""Results go to standard output; messages and progress bars go to standard error."""

import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from cbfs.volume.volume import Committed


def say(message: str) -> None:
    click.echo(message, err=True)


def print_json(document: object) -> None:
    click.echo(json.dumps(document, indent=2))


def report_commit(head: "Committed", as_json: bool) -> None:
    if as_json:
        print_json({"commit": head.number, "root": str(head.root)})
    else:
        say(f"Committed {head.number}: {head.root}")


def print_table(rows: Sequence[Sequence[object]], indent: str = "") -> None:
    """Plain columns: nothing in a cell is read as markup, and a pipe gets the same text as a terminal."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = [cell.ljust(width) for cell, width in zip(row[:-1], widths, strict=False)]
        click.echo(indent + "  ".join([*padded, row[-1]]))


def local_time(unix_ms: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(unix_ms // 1000))


@contextmanager
def progress_bar(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        label,
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total)
        yield lambda count: bar.advance(task, count)
