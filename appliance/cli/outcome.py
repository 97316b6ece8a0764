"""Running the command line, and turning each expected failure into a message and an exit code."""

import io
import os
import sys

import click

from appliance.cli.catalogue import PIPE_CLOSED, cbfs, route_mount_helper
from appliance.cli.output import say
from cbfs.errors import CbfsError, first_leaf
from cbfs.text import printable


def _fail(message: object, exit_code: int) -> int:
    say(f"cbfs: {message}")
    return exit_code


def run() -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        result = cbfs.main(route_mount_helper(sys.argv[1:]), prog_name="cbfs", standalone_mode=False)
        sys.stdout.flush()
        return result if isinstance(result, int) else 0
    except BaseException as raised:
        error = first_leaf(raised)
        if isinstance(error, CbfsError):
            return _fail(error, error.exit_code)
        if isinstance(error, click.ClickException):
            # It may quote an argument, which a shell's `*` can have made from any file's name.
            error.show(text := io.StringIO())
            say(text.getvalue().rstrip())
            return error.exit_code
        if isinstance(error, click.Abort | EOFError):
            raise KeyboardInterrupt from None
        if isinstance(error, BrokenPipeError):
            return PIPE_CLOSED
        if isinstance(error, OSError):
            name = error.filename if isinstance(error.filename, str | bytes | os.PathLike) else None
            return _fail(f"{printable(name)}: {error.strerror}" if name else error.strerror or error, 1)
        raise
