"""The random passphrase of a user who chose none, kept in the keyring or else in a key file."""

import os
import shlex
import sys
from pathlib import Path

from cbfs.durable import replace_file
from cbss_agent.sealing import os_keyring
from cbss_agent.sealing.files import read_if_present
from cbss_agent.sealing.parameters import Method, Parameters, Salt

KEY_FILE_NAME = "sealing.key"


def generate(directory: Path, salt: Salt) -> tuple[Method, str]:
    passphrase = _random_passphrase()
    if os_keyring.store(_account(salt), passphrase):
        return Method.KEYRING, passphrase
    # A key file that is already here may be the last copy that opens somebody's backup, so its
    # passphrase is kept. A new one is drawn otherwise: the keyring may yet store the one it was offered.
    passphrase = _read_key_file(directory) or _random_passphrase()
    replace_file(directory / KEY_FILE_NAME, os.fsencode(passphrase) + b"\n")
    return Method.KEY_FILE, passphrase


def recall(directory: Path, parameters: Parameters) -> str | None:
    if parameters.method is Method.KEYRING:
        return os_keyring.fetch(_account(parameters.salt))
    return _read_key_file(directory)


def keyring_command(salt: Salt) -> str:
    """A shell command that prints the passphrase from the keyring."""
    return shlex.join([sys.executable, "-m", "keyring", "get", os_keyring.SERVICE, _account(salt)])


def _account(salt: Salt) -> str:
    # Not the directory's path: a directory can be moved, or deleted and made again while a backup lives on.
    return salt.hex()


def _random_passphrase() -> str:
    return os.urandom(32).hex()


def _read_key_file(directory: Path) -> str | None:
    return os.fsdecode(read_if_present(directory / KEY_FILE_NAME) or b"").strip() or None
