"""Importing a `.env` file."""

import os
import stat
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import trio

from appliance.mounts import registry
from cbfs.crypto.hashes import digest
from cbfs.durable import replace_file, write_all
from cbfs.errors import CbfsError, ConflictError, InvalidError
from cbfs.home import secret_access
from cbfs.home.layout import Home
from cbfs.secrets.client import Secrets
from cbfs.text import printable
from cbss_agent.placeholders.env_file import EnvFile
from mount.secrets.patterns import is_common_text

_MAX_FILE_SIZE = 64 * 2**20


@dataclass(slots=True)
class ImportReport:
    imported: dict[str, int]
    unchanged: list[str]
    skipped: dict[str, str]
    rewritten: bool = False
    warnings: list[str] = field(default_factory=list)


def _superseded(home: Home, values: dict[str, bytes]) -> list[str]:
    """A copy of a resolved file that has gone stale must not undo a rotation."""
    hashes, found = {key: digest(value).hex() for key, value in values.items()}, []
    for record in registry.records(home) if values else ():
        with suppress(CbfsError):
            found += record.daemon.call("superseded", hashes=hashes)["keys"]
    return found


class EnvImport:
    """A file that cannot be read, or cannot be rewritten, is refused here, before anything is started."""

    def __init__(self, name: str, only: Collection[str], *, rewrite: bool) -> None:
        self._name = name
        self._only = only
        self._target = Path(os.path.realpath(name)) if rewrite else None
        if self._target and (name == "-" or (self._target.exists() and not self._target.is_file())):
            raise InvalidError(f"--rewrite needs a regular file, and {printable(name)} is not one")
        self._data = self._read()
        if self._target and not os.access(self._target.parent, os.W_OK):
            raise InvalidError(f"{printable(name)} cannot be rewritten: its directory is not writable")
        parsed = self._parse(())
        if missing := set(only) - parsed.values.keys() - parsed.skipped.keys():
            raise InvalidError(f"{printable(name)} does not set {printable(', '.join(sorted(missing)))}")

    def _read(self) -> bytes:
        with open(0 if self._name == "-" else self._name, "rb", closefd=self._name != "-") as file:
            data = file.read(_MAX_FILE_SIZE + 1)
        if len(data) > _MAX_FILE_SIZE:
            raise InvalidError(f"{printable(self._name)} is larger than 64 MiB, so it is no .env file")
        return data

    def _parse(self, known: Collection[str]) -> EnvFile:
        try:
            return EnvFile.parse(self._data, known)
        except InvalidError as error:
            raise InvalidError(f"{printable(self._name)}: {error}; nothing was imported") from None

    async def run(self, home: Home, secrets: Secrets) -> ImportReport:
        stored = await secrets.list()
        parsed = self._parse(stored)
        values = {key: value for key, value in parsed.values.items() if not self._only or key in self._only}
        skipped = {key: reason for key, reason in parsed.skipped.items() if not self._only or key in self._only}
        current = await trio.to_thread.run_sync(secret_access.current_values, home, [*values.keys() & stored.keys()])
        unchanged = [key for key, value in values.items() if current.get(key) == value]
        stale = _superseded(home, {key: value for key, value in values.items() if key not in unchanged})
        skipped |= dict.fromkeys(
            stale, "a mount showed that value before it was replaced; `cbfs secrets set` goes back to it"
        )
        imported = await secrets.set_all(
            {key: value for key, value in values.items() if key not in {*unchanged, *stale}}
        )
        report = ImportReport(imported, unchanged, skipped)
        if words := [key for key in imported if is_common_text(values[key])]:
            report.warnings.append(
                f"{', '.join(words)}: the value is an ordinary word, which a mount granted the key replaces in "
                "every text file; keep such settings in the file, and import with --only KEY"
            )
        if self._target and values:
            self._rewrite(self._target, parsed.rewritten(values))
            report.rewritten = True
            if imported and registry.holding(home, self._target):
                report.warnings.append(
                    "earlier commits of this volume may hold the values; replace them if that matters"
                )
        return report

    def _rewrite(self, path: Path, data: bytes) -> None:
        if self._read() != self._data:
            raise ConflictError(
                f"{printable(self._name)} changed meanwhile; its old values are stored, so import it again"
            )
        status = path.stat()

        def write(descriptor: int, content: bytes, position: int) -> None:
            if (status.st_uid, status.st_gid) != (os.geteuid(), os.getegid()) and os.geteuid() == 0:
                os.fchown(descriptor, status.st_uid, status.st_gid)
            os.fchmod(descriptor, stat.S_IMODE(status.st_mode))
            write_all(descriptor, content, position)

        if status.st_nlink == 1:
            replace_file(path, data, write=write)
        else:
            # A new file would leave the values under the other names.
            path.write_bytes(data)
