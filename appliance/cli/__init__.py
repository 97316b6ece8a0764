"""The `cbfs` command. Its modules import the heavy libraries inside the commands that need them.

This one imports nothing that the interpreter has not, so that it handles Ctrl-C from the start.
"""

import gc
import os
import sys

_INTERRUPTED = 130


def __getattr__(name: str) -> object:
    if name != "cbfs":
        raise AttributeError(f"module 'appliance.cli' has no attribute {name!r}")
    from appliance.cli.catalogue import cbfs

    return cbfs


def _is_interrupt(error: BaseException | None) -> bool:
    """Nurseries wrap one, and so do class bodies and extension modules that were being loaded."""
    if isinstance(error, BaseExceptionGroup) and any(map(_is_interrupt, error.exceptions)):
        return True
    return error is not None and (
        isinstance(error, KeyboardInterrupt) or _is_interrupt(error.__cause__ or error.__context__)
    )


def _interrupt_again(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that lands in a finaliser, and every import runs one."""
    if not isinstance(unraisable.exc_value, KeyboardInterrupt):
        sys.__unraisablehook__(unraisable)
        return
    import signal
    import threading

    # Sent at once, it would land in this hook and be dropped in turn.
    threading.Timer(0.01, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()


def _exit(exit_code: int, message: str = "") -> None:
    """Everything is closed by now, and the interpreter's shutdown would only make the user wait."""
    try:
        try:
            sys.stderr.write(message)
            sys.stderr.flush()
        finally:
            sys.stdout.flush()
    finally:
        os._exit(exit_code)


def main() -> None:
    try:
        sys.unraisablehook = _interrupt_again
        # Most of what a command allocates is modules, which the collector would walk again and again for nothing.
        gc.set_threshold(100_000, 10, 10)
        from appliance.cli.outcome import run

        _exit(run())
    except BaseException as error:
        if _is_interrupt(error):
            _exit(_INTERRUPTED, "cbfs: interrupted\n")
        raise
