"""The values that this mount may show, for as long as the ledger keeps confirming them."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import trio

from cbfs.clock import boot_time_ms
from cbfs.errors import AuthError, CbfsError, NotFoundError, UnavailableError
from mount.secrets.patterns import Fingerprints, KeyVersion, Pattern, is_common_text
from mount.secrets.source import SecretSource

log = logging.getLogger(__name__)
CHECK_INTERVAL = 15.0
LIFETIME_MS = 55_000
"""A value is withheld after this long unconfirmed, so a deletion takes effect even if the ledger is unreachable."""

_MIN_REFRESH_INTERVAL = 1.0


class Withheld(Exception):
    """A file needs a key that cannot be shown now."""

    def __init__(self, error: CbfsError) -> None:
        self.error = error

    @property
    def is_refusal(self) -> bool:
        return isinstance(self.error, AuthError | NotFoundError)


@dataclass(slots=True)
class _Held:
    version: int
    value: bytes = field(repr=False)
    confirmed_ms: int


class Grants:
    """Holds the released values. `patterns` only grows: an editor may write back a value long after it was rotated."""

    def __init__(
        self,
        source: SecretSource,
        patterns: dict[bytes, Pattern],
        fingerprints: Fingerprints,
        elapsed_ms: Callable[[], int] = boot_time_ms,
    ) -> None:
        self.source = source
        self._patterns = patterns
        self._fingerprints = fingerprints
        self._elapsed_ms = elapsed_ms
        self._held: dict[str, _Held] = {}
        self._problems: dict[str, CbfsError] = {}
        self._refreshing = trio.Lock()
        self._refreshed_at = -math.inf

    def problem(self, key: str) -> CbfsError | None:
        held = self._held.get(key)
        if held and self._elapsed_ms() < held.confirmed_ms + LIFETIME_MS:
            return None
        return self._problems.get(key) or UnavailableError(f"{key} has not been confirmed by the ledger lately")

    def values(self, keys: Iterable[str]) -> dict[KeyVersion, bytes]:
        for key in (keys := list(keys)):
            if error := self.problem(key):
                raise Withheld(error)
        return {KeyVersion(key, self._held[key].version): self._held[key].value for key in keys}

    def warnings(self) -> Iterator[str]:
        for key in self.source.keys:
            if problem := self.problem(key):
                is_known = any(pattern.sources[0].key == key for pattern in self._patterns.values())
                yield str(problem) + "; if its value is written here, it is stored as it is" * (not is_known)
            elif is_common_text(self._held[key].value):
                yield f"the value of {key} is an ordinary word, and every text file written here gets ${{{key}}} for it"

    def is_superseded(self, key: str, value_hash: bytes) -> bool:
        """Whether this is the hash of an earlier value of the key."""
        found = (pattern.sources[0] for pattern in self._patterns.values() if pattern.digest == value_hash)
        return key in self._held and any(each.key == key and each.version < self._held[key].version for each in found)

    def is_revoked(self, key: str) -> bool:
        return isinstance(self._problems.get(key), AuthError | NotFoundError)

    async def refresh_periodically(self) -> None:
        while True:
            await trio.sleep(CHECK_INTERVAL)
            await self.refresh()

    async def refresh_unless_recent(self) -> None:
        async with self._refreshing:
            if trio.current_time() > self._refreshed_at + _MIN_REFRESH_INTERVAL:
                await self._refresh()

    async def refresh(self) -> None:
        async with self._refreshing:
            await self._refresh()

    async def _refresh(self) -> None:
        # An answer's age counts from the request, so a slow answer is already old. Confirming it needs no proxy, so
        # that is quick even if the release was slow.
        asked_ms = self._elapsed_ms()
        await self._ask(self.source.keys)
        if self._elapsed_ms() > asked_ms + CHECK_INTERVAL * 1000 and (keys := self._held.keys() - self._problems):
            await self._ask(sorted(keys))

    async def _ask(self, keys: Iterable[str]) -> None:
        asked_ms = self._elapsed_ms()
        known = {key: self._held[key].version if key in self._held else 0 for key in keys}
        for key, answer in (await self.source.fetch(known)).items():
            if isinstance(answer, CbfsError):
                self._fail(key, answer)
                continue
            version, value = answer
            try:
                if value is not None:
                    self._add_patterns(KeyVersion(key, version), value)
            except OSError as error:
                self._fail(key, CbfsError(f"{key} is withheld, because the cache's disk failed: {error.strerror}"))
                continue
            self._held[key] = _Held(version, self._held[key].value if value is None else value, asked_ms)
            self._problems.pop(key, None)
        self._refreshed_at = trio.current_time()

    def _fail(self, key: str, error: CbfsError) -> None:
        if type(self._problems.get(key)) is not type(error):
            log.warning("%s", error)
        self._problems[key] = error
        if self.is_revoked(key):
            self._held.pop(key, None)

    def _add_patterns(self, source: KeyVersion, value: bytes) -> None:
        """Adds patterns for a value. They are saved before any program can read the value, and so write it out."""
        forms = self.source.forms(source.key, value)
        new = {pattern.identity: pattern for pattern in (Pattern.of(*form, (source,)) for form in forms.items())}
        self._fingerprints.save([*(self._patterns | new).values()])
        self._patterns.update(new)
