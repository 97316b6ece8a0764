"""Reading a secret's value, and the policy options, as a user gives them."""

import os
import sys
from dataclasses import replace
from typing import TYPE_CHECKING, BinaryIO

from appliance.cli.output import say
from cbfs.errors import InvalidError
from cbfs.secrets.placeholders import MAX_VALUE_SIZE

if TYPE_CHECKING:
    from cbfs.chain.secrets.records import Policy
    from cbfs.ids import Address


def _bounded(stream: BinaryIO) -> bytes:
    """Reads just enough to tell that a value is too long, even after a line end is dropped."""
    return stream.read(MAX_VALUE_SIZE + 3)


def read_value(key: str, argument: str | None, path: str | None) -> bytes:
    if argument is not None and path is not None:
        raise InvalidError("give the value one way: as an argument, or with --from-file")
    if path is not None:
        with open(0 if path == "-" else path, "rb", closefd=path != "-") as file:
            return _bounded(file)
    if argument not in (None, "-"):
        say("Warning: a value on the command line shows in `ps` and in your shell's history; pipe it in instead.")
        return os.fsencode(argument or "")
    if sys.stdin is None:
        raise InvalidError(f"no value for {key}: standard input is closed")
    if sys.stdin.isatty():
        return _prompted(key)
    value = _bounded(sys.stdin.buffer)
    line = value.removesuffix(b"\n").removesuffix(b"\r") if value.endswith(b"\n") else value
    return value if b"\n" in line else line


def _prompted(key: str) -> bytes:
    """The terminal's line editing would cut a long value short, and leave a pasted one's other lines to the shell."""
    import select
    import termios
    import tty

    saved, typed = termios.tcgetattr(0), bytearray()
    try:
        tty.setcbreak(0)
        print(f"Value for {key} (not shown): ", end="", file=sys.stderr, flush=True)
        while not typed.endswith((b"\n", b"\r")) or select.select([0], [], [], 0.05)[0]:
            for byte in os.read(0, 4096) or b"\x04":
                if byte == 0x04:
                    raise EOFError
                if byte in b"\x7f\x08":
                    while typed and typed.pop() & 0xC0 == 0x80:
                        pass
                else:
                    typed = bytearray() if byte == 0x15 else typed + bytes([byte])
    finally:
        termios.tcsetattr(0, termios.TCSAFLUSH, saved)
        print(file=sys.stderr)
    if any(end in typed.rstrip(b"\r\n") for end in (b"\n", b"\r")):
        raise InvalidError("the value has several lines; give it with --from-file, which keeps it exact")
    return bytes(typed.rstrip(b"\r\n"))


def changed_actors(policy: "Policy", local: "Address", added: tuple[str, ...], removed: tuple[str, ...]) -> "Policy":
    """A new list starts with `local`, so that sharing a key does not lock out the owner's own mounts."""
    from cbfs.ids import Address

    if not added and not removed:
        return policy
    gained, lost = ([local if each == "local" else Address.parse(each) for each in given] for given in (added, removed))
    actors = dict.fromkeys([*((local,) if policy.actors is None else policy.actors), *gained])
    return replace(policy, actors=tuple(actor for actor in actors if actor not in lost))
