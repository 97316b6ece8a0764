"""Small text files that an operator writes by hand, and the ones that systemd hands to a unit."""

import codecs
import os
from pathlib import Path

from cbfs.errors import InvalidError

_LARGEST = 2**20


def credential(name: str) -> Path | None:
    directory = os.environ.get("CREDENTIALS_DIRECTORY")
    if directory and "/" not in name and os.path.isfile(path := Path(directory, name)):
        return path
    return None


def read_text(path: Path, what: str) -> str:
    """Errors start with `what`, and leave out the path: a secret is easily typed where its file's name belongs."""
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST + 1)
    except OSError as error:
        raise InvalidError(f"{what}: cannot read the file ({error.strerror}); check its path and its owner") from None
    if len(data) > _LARGEST:
        raise InvalidError(f"{what}: the file is larger than 1 MiB; check that it is the right one")
    try:
        return data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InvalidError(f"{what}: line {line} is not UTF-8; save the file as UTF-8") from None


def _encoding(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Without a mark, UTF-16 shows itself by the zero half of its first character.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data.find(0, 0, 2), "utf-8-sig")


def read_passphrase(path: Path, what: str) -> str:
    # An empty file must not pass for no passphrase, or new keys would be sealed without one.
    if not (passphrase := read_text(path, what).rstrip("\r\n")) or "\0" in passphrase:
        raise InvalidError(f"{what}: the file holds no passphrase; put it on the first line")
    return passphrase


def find_passphrase() -> str | None:
    if passphrase := os.environ.get("CBFS_PASSPHRASE"):
        return passphrase
    if file := os.environ.get("CBFS_PASSPHRASE_FILE"):
        return read_passphrase(Path(file), "CBFS_PASSPHRASE_FILE")
    # A unit hands over a blank line in place of a credential whose file is missing.
    if handed := credential("passphrase"):
        return read_text(handed, "the credential `passphrase`").rstrip("\r\n") or None
    return None
