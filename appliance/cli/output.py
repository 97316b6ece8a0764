"""Results go to standard output; messages and progress bars go to standard error."""

import json
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from cbfs.text import printable

if TYPE_CHECKING:
    from cbfs.volume.volume import Committed


def _write_message(text: str) -> None:
    click.echo(text, err=True)


_writers: list[Callable[[str], None]] = [_write_message]


def say(message: str) -> None:
    """Control characters in the message are escaped, so that a terminal does not act on them."""
    _writers[-1]("\n".join(map(printable, message.split("\n"))))


@contextmanager
def redirected_messages(write: Callable[[str], None]) -> Iterator[None]:
    """Lets a progress display put messages above itself."""
    _writers.append(write)
    try:
        yield
    finally:
        _writers.remove(write)


def print_line(line: str) -> None:
    click.echo(printable(line))


def print_json(document: object) -> None:
    click.echo(json.dumps(document, indent=2))


def report_commit(head: "Committed", as_json: bool) -> None:
    if as_json:
        print_json({"commit": head.number, "root": str(head.root)})
    else:
        say(f"Committed {head.number}: {head.root}")


def print_table(rows: Sequence[Sequence[object]], indent: str = "") -> None:
    """Plain columns: nothing in a cell is read as markup or an escape, and a pipe gets the same text as a terminal."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = [cell.ljust(width) for cell, width in zip(row[:-1], widths, strict=False)]
        click.echo(indent + "  ".join([*padded, row[-1]]))


def print_listing(records: object, as_json: bool, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print_json(records) if as_json else print_table([header, *rows])


def local_time(unix_ms: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(unix_ms // 1000))
