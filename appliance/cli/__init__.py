"""The `cbfs` command. Its modules import the heavy libraries inside the commands that need them."""

import gc
import io
import os
import sys
from contextlib import suppress

import click

from appliance.cli import (
    agent,
    attestation,
    cluster,
    files,
    history,
    identity,
    jobs,
    ledger,
    mcp,
    mounts,
    proxies,
    relays,
    runners,
    running,
    secrets,
    systemd,
    upkeep,
    volumes,
)
from cbfs.errors import CbfsError, first_leaf
from cbfs.text import printable

_INTERRUPTED = 130
_PIPE_CLOSED = 141


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="cbfs", message="cbfs %(version)s")
def cbfs() -> None:
    """An encrypted, erasure-coded filesystem for AI coding agents.

    \b
    Start with:  cbfs mount /mnt/workspace
    State lives under CBFS_HOME (default ~/.cbfs). CBFS_PASSPHRASE unlocks keys without a prompt.
    """


for _module in (
    mounts,
    files,
    history,
    cluster,
    identity,
    volumes,
    secrets,
    running,
    mcp,
    jobs,
    runners,
    upkeep,
    relays,
    proxies,
    ledger,
    attestation,
    agent,
    systemd,
):
    for _command in _module.COMMANDS:
        cbfs.add_command(_command)


def _fail(message: object, exit_code: int) -> int:
    click.echo(f"cbfs: {message}", err=True)
    return exit_code


def _run() -> int:
    try:
        result = cbfs.main(systemd.rerouted(sys.argv[1:], cbfs.commands), prog_name="cbfs", standalone_mode=False)
        sys.stdout.flush()
        return result if isinstance(result, int) else 0
    except BaseException as raised:
        error = first_leaf(raised)
        if isinstance(error, CbfsError):
            return _fail(error, error.exit_code)
        if isinstance(error, click.ClickException):
            error.show()
            return error.exit_code
        if isinstance(error, click.Abort | KeyboardInterrupt | EOFError):
            return _fail("interrupted", _INTERRUPTED)
        if isinstance(error, BrokenPipeError):
            return _PIPE_CLOSED
        if isinstance(error, OSError):
            name = error.filename if isinstance(error.filename, str | bytes | os.PathLike) else None
            return _fail(f"{printable(name)}: {error.strerror}" if name else error.strerror or error, 1)
        raise


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Most of what a command allocates is modules, which the collector would walk again and again for nothing.
    gc.set_threshold(100_000, 10, 10)
    exit_code = _run()
    # Everything is closed by now, and taking the interpreter apart would only make the user wait.
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(exit_code)
