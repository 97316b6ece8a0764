"""The operator's record of what the proxy did: a line of JSON each, with ids and never a secret."""

import json
import logging
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from cbfs.clock import Clock
from cbfs.errors import CbfsError
from cbfs.ids import Address
from cbfs.rate import RateLimiter

log = logging.getLogger(__name__)
FILE_NAME = "audit.log"
_MAX_FILE_SIZE = 64 * 2**20


class AuditLog:
    def __init__(self, data_directory: Path, clock: Clock) -> None:
        self._path = data_directory / FILE_NAME
        self._clock = clock
        self.counts = Counter[str]()
        self._refusals_by_runner = RateLimiter[Address](1 / 60, 100)
        self._refusals = RateLimiter[None](1 / 10, 1000)
        self._summaries = RateLimiter[None](1 / 600, 1)
        self._unlisted = 0

    def refused(self, runner: Address | None, now: float, reason: CbfsError, details: Mapping[str, object]) -> None:
        """A refusal costs its sender nothing, so it must not be able to push the releases out of the log.

        Only a registered runner's gets a line, up to a rate. The rest are counted in a line every ten minutes at most.
        """
        self.counts["refused"] += 1
        if runner and self._refusals_by_runner.allow(runner, now) and self._refusals.allow(None, now):
            self._append("refused", {"reason": reason, **details})
            return
        self._unlisted += 1
        if self._summaries.allow(None, now):
            self._append("refusals not listed", {"count": self._unlisted, "last_reason": reason})
            self._unlisted = 0

    def write(self, event: str, **details: object) -> None:
        self.counts[event] += 1
        self._append(event, details)

    def _append(self, event: str, details: Mapping[str, object]) -> None:
        fields = {name: value if isinstance(value, int) else str(value) for name, value in details.items()}
        line = json.dumps({"time_ms": self._clock(), "event": event, **fields}) + "\n"
        try:
            with open(os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "w") as file:
                file.write(line)
                if file.tell() > _MAX_FILE_SIZE:
                    self._path.replace(self._path.with_suffix(".log.1"))
        except OSError as error:
            log.warning("the audit log could not be written: %s", error.strerror)
