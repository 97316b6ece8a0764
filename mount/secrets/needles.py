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
_SHORTEST_VALUE = 8
_ORDINARY = re.compile(rb"[A-Z]?[a-z]{1,15}|[A-Z]{1,16}|[0-9.]{1,15}|(https?://)?(localhost|127\.0\.0\.1)(:[0-9]+)?/?")
_MOST_FINGERPRINTS = 4096
_ANCHOR_SIZE = 3
_SHORTEST_BEGINNING = 4
_SEALED = Format[bytes](bytes)


class KeyVersion(NamedTuple):
    key: str
    version: U64


@dataclass(frozen=True, slots=True, repr=False)
class Needle:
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
    ) -> "Needle":
        return cls(text, 0, len(text), blake3(text).digest(), stored, sources, is_whole_line)

    @property
    def identity(self) -> bytes:
        """Includes the placeholder as well as the hash, because two keys may have the same value."""
        return self.digest + self.stored

    def fingerprint(self) -> "Needle":
        """Returns a pattern that finds the same value, but holds only its hash and three of its bytes."""
        middle = len(self.anchor) // 2 if len(self.anchor) > _ANCHOR_SIZE else 0
        return replace(self, anchor=self.anchor[middle : middle + _ANCHOR_SIZE], offset=self.offset + middle)

    def places_in(self, data: bytes) -> Iterator[int]:
        at = data.find(self.anchor, self.offset)
        while at >= 0:
            start, step = at - self.offset, 1
            if blake3(data[start : start + self.length]).digest() == self.digest:
                yield start
                step = self.length
            at = data.find(self.anchor, at + step)

    def begun_at(self, data: bytes) -> int | None:
        """Returns where an incomplete copy of this value starts, if `data` ends with one."""
        if len(self.anchor) < self.length:
            return None
        beginning = self.anchor[:_SHORTEST_BEGINNING]
        at = data.find(beginning, max(0, len(data) - self.length + 1))
        while at >= 0 and not self.anchor.startswith(data[at:]):
            at = data.find(beginning, at + 1)
        return at if at >= 0 else None


@immutable
class Hit:
    start: int
    needle: Needle
    text: bytes = field(repr=False)
    fitness: int = 0
    """The length of the key's name, if it occurs earlier on the line. It breaks ties between keys with one value."""
    is_over_spans: bool = False
    """True if parts of `text` are already stored as placeholders. The pattern's length is then the stored length."""

    @property
    def end(self) -> int:
        return self.start + self.needle.length


def hits_in(data: bytes, base: int, needles: Iterable[Needle]) -> list[Hit]:
    """Finds every match in `data`, which starts at offset `base` of its file."""
    hits = []
    for needle in needles:
        for start in needle.places_in(data):
            end, name = start + needle.length, needle.sources[0].key.encode() if needle.sources else b""
            if not needle.is_whole_line or _is_line(data, start, end):
                before = data[max(0, start - CONTEXT_SIZE) : start].rpartition(b"\n")[2]
                text = needle.anchor if len(needle.anchor) == needle.length else data[start:end]
                hits.append(Hit(base + start, needle, text, len(name) * (name in before)))
    return hits


def is_ordinary(value: bytes) -> bool:
    """Whether a value is long enough to be searched for, yet likely to occur in files by chance."""
    return len(value) >= _SHORTEST_VALUE and _ORDINARY.fullmatch(value) is not None


def _is_line(data: bytes, start: int, end: int) -> bool:
    return data[max(0, start - 1) : start] in (b"", b"\n") and data[end : end + 1] in (b"", b"\r", b"\n")


class Fingerprints:
    """Saves patterns in the cache, so that values are still scrubbed after a crash, a rotation or a failed release."""

    _FORMAT = Format[tuple[Needle, ...]](tuple[Needle, ...])

    def __init__(self, path: Path, cache_key: SecretKey) -> None:
        self._path = path
        self._sealer = file_sealer(cache_key, b"fingerprints")

    def load(self) -> tuple[Needle, ...]:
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

    def save(self, needles: Iterable[Needle]) -> None:
        fingerprints = tuple(dict.fromkeys(needle.fingerprint() for needle in needles))[-_MOST_FINGERPRINTS:]
        replace_file(self._path, _SEALED.dump(self._sealer.seal(self._FORMAT.dump(fingerprints), b"")))
