"""Finding secret values in written data, so that they can be replaced with placeholders."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from blake3 import blake3

from cbfs.codec import U32, U64, Format
from cbfs.crypto.keys import SecretKey
from cbfs.durable import replace_file
from cbfs.errors import DecodeError, IntegrityError, NewerVersionError
from cbfs.immutable import immutable
from mount.cache.blocks import file_sealer

CONTEXT_SIZE = 256
_MIN_VALUE_SIZE = 8
_ORDINARY = re.compile(rb"[A-Z]?[a-z]{1,15}|[A-Z]{1,16}|[0-9.]{1,15}|(https?://)?(localhost|127\.0\.0\.1)(:[0-9]+)?/?")
_MAX_FINGERPRINTS = 4096
_ANCHOR_SIZE = 3
_MIN_PREFIX_SIZE = 4
_SEALED = Format[bytes](bytes)


class KeyVersion(NamedTuple):
    key: str
    version: U64


@dataclass(frozen=True, slots=True, repr=False)
class Pattern:
    """A byte string to find, identified by `digest`. Candidates are found by `anchor`, which is at `offset` in it."""

    anchor: bytes
    offset: U32
    length: U32
    digest: bytes
    stored: bytes
    sources: tuple[KeyVersion, ...]
    is_whole_line: bool = False

    @classmethod
    def of(
        cls, text: bytes, stored: bytes, sources: tuple[KeyVersion, ...], *, is_whole_line: bool = False
    ) -> "Pattern":
        return cls(text, 0, len(text), blake3(text).digest(), stored, sources, is_whole_line)

    @property
    def identity(self) -> bytes:
        """Includes the placeholder as well as the hash, because two keys may have the same value."""
        return self.digest + self.stored

    def fingerprint(self) -> "Pattern":
        """Returns a pattern that finds the same value, but holds only its hash and three of its bytes."""
        middle = len(self.anchor) // 2 if len(self.anchor) > _ANCHOR_SIZE else 0
        return replace(self, anchor=self.anchor[middle : middle + _ANCHOR_SIZE], offset=self.offset + middle)

    def offsets_in(self, data: bytes) -> Iterator[int]:
        at = data.find(self.anchor, self.offset)
        while at >= 0:
            start, step = at - self.offset, 1
            if blake3(data[start : start + self.length]).digest() == self.digest:
                yield start
                step = self.length
            at = data.find(self.anchor, at + step)

    def partial_match_at(self, data: bytes) -> int | None:
        """Returns where an incomplete copy of this value starts, if `data` ends with one."""
        if len(self.anchor) < self.length:
            return None
        prefix = self.anchor[:_MIN_PREFIX_SIZE]
        at = data.find(prefix, max(0, len(data) - self.length + 1))
        while at >= 0 and not self.anchor.startswith(data[at:]):
            at = data.find(prefix, at + 1)
        return at if at >= 0 else None


@immutable
class Match:
    start: int
    pattern: Pattern
    text: bytes = field(repr=False)
    key_score: int = 0
    """The length of the key's name, if it occurs earlier on the line. It breaks ties between keys with one value."""
    covers_placeholders: bool = False
    """True if parts of `text` are already stored as placeholders. The pattern's length is then the stored length."""

    @property
    def end(self) -> int:
        return self.start + self.pattern.length


def find_matches(data: bytes, base: int, patterns: Iterable[Pattern]) -> list[Match]:
    """Finds every match in `data`, which starts at offset `base` of its file."""
    matches = []
    for pattern in patterns:
        for start in pattern.offsets_in(data):
            end, name = start + pattern.length, pattern.sources[0].key.encode() if pattern.sources else b""
            if not pattern.is_whole_line or _is_line(data, start, end):
                before = data[max(0, start - CONTEXT_SIZE) : start].rpartition(b"\n")[2]
                text = pattern.anchor if len(pattern.anchor) == pattern.length else data[start:end]
                matches.append(Match(base + start, pattern, text, len(name) * (name in before)))
    return matches


def is_common_text(value: bytes) -> bool:
    """Whether a value is long enough to be searched for, yet likely to occur in files by chance."""
    return len(value) >= _MIN_VALUE_SIZE and _ORDINARY.fullmatch(value) is not None


def _is_line(data: bytes, start: int, end: int) -> bool:
    return data[max(0, start - 1) : start] in (b"", b"\n") and data[end : end + 1] in (b"", b"\r", b"\n")


class Fingerprints:
    """Saves patterns in the cache, so that values are still scrubbed after a crash, a rotation or a failed release."""

    _FORMAT = Format[tuple[Pattern, ...]](tuple[Pattern, ...])

    def __init__(self, path: Path, cache_key: SecretKey) -> None:
        self._path = path
        self._sealer = file_sealer(cache_key, b"fingerprints")

    def load(self) -> tuple[Pattern, ...]:
        is_authentic = False
        try:
            content, is_authentic = self._sealer.open(_SEALED.load(self._path.read_bytes()), b""), True
            return self._FORMAT.load(content)
        except FileNotFoundError:
            return ()
        except (DecodeError, IntegrityError) as error:
            if is_authentic and isinstance(error, NewerVersionError):
                raise
            raise IntegrityError(
                f"{self._path} is damaged; delete it to send the cache's changes with any secret values still in them"
            ) from None

    def save(self, patterns: Iterable[Pattern]) -> None:
        fingerprints = tuple(dict.fromkeys(pattern.fingerprint() for pattern in patterns))[-_MAX_FINGERPRINTS:]
        replace_file(self._path, _SEALED.dump(self._sealer.seal(self._FORMAT.dump(fingerprints), b"")))
