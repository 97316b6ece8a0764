"""Sealed key files: `version ‖ nonce ‖ ciphertext ‖ tag`, bound to the file's name.

A caller that finds no file makes a new key, so no other failure may be reported as a missing file.
"""

import os
from pathlib import Path

from cbfs import tags
from cbfs.crypto.keys import Sealer, SecretKey
from cbfs.durable import make_directory, replace_file
from cbfs.errors import CbfsError, IntegrityError, InvalidError

SUFFIX = ".enc"
_VERSION = b"\x01"


class SealingKey(SecretKey):
    """The key that every key file in one directory is sealed under."""


class KeyFiles:
    def __init__(self, directory: Path, key: SealingKey) -> None:
        self._directory = directory
        self._sealer = Sealer(key)

    def read(self, name: str) -> bytes | None:
        """Returns the secret, or None if the file does not exist."""
        path = self._path(name)
        if (data := read_if_present(path)) is None:
            return None
        if data[:1] > _VERSION:
            raise IntegrityError(
                f"{path} is damaged, or is from a newer release (format version {data[0]}); "
                "upgrade cbfs, or restore the file from a backup"
            )
        damaged = IntegrityError(f"{path} is damaged, or belongs to other keys; restore it from a backup")
        if data[:1] != _VERSION:
            raise damaged
        try:
            return self._sealer.open(data[1:], _context(name))
        except IntegrityError:
            raise damaged from None

    def write(self, name: str, secret: bytes) -> None:
        path = self._path(name)
        make_directory(self._directory)
        replace_file(path, _VERSION + self._sealer.seal(secret, _context(name)))

    def _path(self, name: str) -> Path:
        # The suffix is how sealed files are found, and so protected, when no key is at hand.
        if "/" in name or not name.endswith(SUFFIX):
            raise InvalidError(f"a key file needs a plain name that ends in {SUFFIX}, not {name!r}")
        return self._directory / name


def _context(name: str) -> bytes:
    return tags.KEY_FILE + os.fsencode(name)


def list_directory(directory: Path) -> list[str]:
    """Unlike `Path.glob`, does not take an unreadable directory for an empty one."""
    try:
        return sorted(os.listdir(directory))
    except FileNotFoundError:
        return []
    except OSError as error:
        raise CbfsError(f"cannot list {directory}: {error.strerror}") from None


def read_if_present(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        if path.is_symlink():
            raise IntegrityError(f"{path} links to a file that is missing; put that file back") from None
        return None
    except OSError as error:
        raise CbfsError(f"cannot read {path}: {error.strerror}") from None
