"""How a passphrase becomes the sealing key, and the file that records it.

The file is `version ‖ bincode(Parameters) ‖ SHA-256 of both`. The checksum tells a damaged file from
a wrong passphrase, which need different fixes.
"""

import enum
import hashlib
import hmac
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from argon2.low_level import Type, hash_secret_raw

from cbfs.codec import U32, FixedBytes, Format
from cbfs.durable import replace_file
from cbfs.errors import DecodeError, IntegrityError
from cbss_agent.sealing.files import SealingKey, read_if_present

FILE_NAME = "sealing.params"
_CHECKSUM_SIZE = 32
_ARGON2_VERSION = 0x13


class Method(enum.IntEnum):
    """Who keeps the passphrase."""

    USER = 0
    KEYRING = 1
    KEY_FILE = 2


class Salt(FixedBytes):
    SIZE = 16


class Verifier(FixedBytes):
    """Argon2id output beyond the key. It recognises the right passphrase and says nothing of the key."""

    SIZE = 32


@dataclass(frozen=True)
class Cost:
    passes: U32
    memory_kib: U32
    lanes: U32

    def is_affordable(self) -> bool:
        return 1 <= self.passes <= 64 and 1 <= self.lanes <= 16 and 8 * self.lanes <= self.memory_kib <= 65536


# RFC 9106's choice for machines that cannot spare gigabytes.
DEFAULT_COST = Cost(passes=3, memory_kib=65536, lanes=4)


@dataclass(frozen=True)
class Parameters:
    method: Method
    salt: Salt
    cost: Cost
    verifier: Verifier

    def key_for(self, passphrase: str) -> SealingKey | None:
        """Returns None if the passphrase is wrong."""
        key, verifier = _derive(passphrase, self.salt, self.cost)
        return key if hmac.compare_digest(verifier, self.verifier) else None


_FORMAT: Format[Parameters] = Format(Parameters)


def new_key(method: Method, passphrase: str, salt: Salt) -> tuple[SealingKey, Parameters]:
    key, verifier = _derive(passphrase, salt, DEFAULT_COST)
    return key, Parameters(method, salt, DEFAULT_COST, verifier)


def _derive(passphrase: str, salt: Salt, cost: Cost) -> tuple[SealingKey, Verifier]:
    output = hash_secret_raw(
        _canonical(passphrase),
        salt,
        time_cost=cost.passes,
        memory_cost=cost.memory_kib,
        parallelism=cost.lanes,
        hash_len=SealingKey.SIZE + Verifier.SIZE,
        type=Type.ID,
        version=_ARGON2_VERSION,
    )
    return SealingKey(output[: SealingKey.SIZE]), Verifier(output[SealingKey.SIZE :])


def _canonical(passphrase: str) -> bytes:
    # In an ASCII locale even good UTF-8 arrives as escaped bytes, which NFC would pass over.
    text = passphrase.encode(errors="surrogateescape").decode(errors="surrogateescape")
    return unicodedata.normalize("NFC", text).encode(errors="surrogateescape")


def save(directory: Path, parameters: Parameters) -> None:
    body = _FORMAT.dump(parameters)
    replace_file(directory / FILE_NAME, body + hashlib.sha256(body).digest())


def load(directory: Path) -> Parameters | None:
    path = directory / FILE_NAME
    if (data := read_if_present(path)) is None:
        return None
    body, checksum = data[:-_CHECKSUM_SIZE], data[-_CHECKSUM_SIZE:]
    if hashlib.sha256(body).digest() != checksum:
        raise IntegrityError(f"{path} is damaged; restore it from a backup")
    try:
        parameters = _FORMAT.load(body)
    except DecodeError as error:
        raise IntegrityError(f"cannot use {path}: {error}") from None
    if not parameters.cost.is_affordable():
        raise IntegrityError(f"{path} asks for Argon2 costs that are out of range; restore it from a backup")
    return parameters
