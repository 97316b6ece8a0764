"""The operator's record of what the proxy did: a line of JSON each, with ids and never a secret."""

import json
import logging
import os
from collections import Counter
from pathlib import Path

from cbfs.clock import Clock

log = logging.getLogger(__name__)
FILE_NAME = "audit.log"
_LARGEST = 64 * 2**20


class AuditLog:
    def __init__(self, data_directory: Path, clock: Clock) -> None:
        self._path = data_directory / FILE_NAME
        self._clock = clock
        self.counts = Counter[str]()

    def write(self, event: str, **details: object) -> None:
        self.counts[event] += 1
        fields = {name: value if isinstance(value, int) else str(value) for name, value in details.items()}
        line = json.dumps({"time_ms": self._clock(), "event": event, **fields}) + "\n"
        try:
            with open(os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600), "w") as file:
                file.write(line)
                if file.tell() > _LARGEST:
                    self._path.replace(self._path.with_suffix(".log.1"))
        except OSError as error:
            log.warning("the audit log could not be written: %s", error.strerror)
