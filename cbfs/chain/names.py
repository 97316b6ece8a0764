"""The rules for what users may call things: volumes, forks, snapshots and commits."""

import re

from cbfs.errors import InvalidError

MAX_MESSAGE_SIZE = 4096
LATEST = "HEAD"
PAYLOAD_VOLUME = "_cbss-payloads"
"""Each account's volume for the ciphertexts of its secrets. It has no files, and is left out of listings."""

_NAME = re.compile(r"(?![.-])[A-Za-z0-9_.-]{1,64}(?<![.-])")
_RULE = "use 1 to 64 letters, digits, '_', '-' or '.', with no '-' or '.' at either end"


def check_volume_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise InvalidError(f"{name!r} is not a volume name: {_RULE}")
    return name


def check_fork_name(name: str) -> str:
    """It becomes part of a git ref's name too."""
    if not _NAME.fullmatch(name) or ".." in name or name.endswith(".lock"):
        raise InvalidError(f"{name!r} is not a fork name: {_RULE}, no '..' and no '.lock' at the end")
    return name


def split_head_name(name: str) -> tuple[str, str]:
    """Splits `VOLUME` or `VOLUME@FORK`. The fork's name is empty for the volume itself."""
    volume, separator, fork = name.partition("@")
    return check_volume_name(volume), check_fork_name(fork) if separator else ""


def head_name(volume: str, fork: str | None = None) -> str:
    """Returns `VOLUME@FORK`, or `volume` if there is no fork. Where `volume` names a fork, `fork` takes its place."""
    own, named = split_head_name(volume)
    fork = named if fork is None else fork
    return f"{own}@{check_fork_name(fork)}" if fork else own


def describe_head(name: str) -> str:
    volume, fork = split_head_name(name)
    return f"fork {fork} of {volume}" if fork else volume


def check_snapshot_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise InvalidError(f"{name!r} is not a snapshot name: {_RULE}")
    if name.encode().isdigit() or name == LATEST:
        raise InvalidError(f"{name!r} is not a snapshot name, because it already names a commit")
    return name


def check_message(message: str) -> str:
    """Bytes that a terminal gave in some other encoding become replacement characters."""
    encoded = message.encode(errors="replace")
    if len(encoded) > MAX_MESSAGE_SIZE:
        raise InvalidError(f"a commit's message is at most {MAX_MESSAGE_SIZE} bytes")
    return encoded.decode()
