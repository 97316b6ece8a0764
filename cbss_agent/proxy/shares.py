"""Shares, and the notes of open ceremonies, sealed in one file each so that each can be overwritten alone."""

import logging
import os
from collections.abc import Collection
from pathlib import Path

from py_arkworks_bls12381 import Scalar

from cbfs import tags
from cbfs.chain.secrets.committees import CeremonyId
from cbfs.clock import DAY_MS
from cbfs.codec import Format
from cbfs.crypto.keys import Sealer
from cbfs.crypto.threshold import curve
from cbfs.crypto.threshold.points import ScalarBytes
from cbfs.crypto.volume_key import derive
from cbfs.crypto.wallet import Wallet
from cbfs.durable import make_directory, replace_file, sync_directory, write_all
from cbfs.errors import DecodeError, IntegrityError
from cbfs.store_version import require_version
from cbss_agent.proxy.ceremony_participant import Notes

log = logging.getLogger(__name__)
SHARE, NOTES, FINISHED = ".share", ".notes", ".finished"
_MARKS_ALWAYS_KEPT = 256
"""The newest marks of finished ceremonies are kept whatever their age, in case the clock is wrong."""

_MARK_LIFETIME_MS = 30 * DAY_MS
_SEALED = Format[bytes](bytes)
_NOTES = Format[Notes](Notes)


class ShareStore:
    def __init__(self, data_directory: Path, wallet: Wallet) -> None:
        require_version(data_directory, 1)
        self._directory = data_directory / "shares"
        self._finished = data_directory / "finished"
        self._sealer = Sealer(derive(wallet, tags.SHARE_STORAGE))
        make_directory(self._directory)
        make_directory(self._finished)
        for draft in self._directory.glob(".draft-*"):
            self._shred(draft)

    def _path(self, ceremony_id: CeremonyId, kind: str) -> Path:
        return (self._finished if kind == FINISHED else self._directory) / f"{ceremony_id}{kind}"

    def _read(self, ceremony_id: CeremonyId, kind: str) -> bytes | None:
        path = self._path(ceremony_id, kind)
        try:
            return self._sealer.open(_SEALED.load(path.read_bytes()), path.name.encode())
        except FileNotFoundError:
            return None
        except (IntegrityError, DecodeError):
            # Once renamed it counts as missing, and a missing share triggers a resharing.
            log.error("%s is damaged", path)
            path.rename(path.with_suffix(".damaged"))
            return None

    def _write(self, ceremony_id: CeremonyId, kind: str, content: bytes) -> None:
        path = self._path(ceremony_id, kind)
        make_directory(path.parent)
        replace_file(path, _SEALED.dump(self._sealer.seal(content, path.name.encode())))

    def held(self, kind: str) -> tuple[CeremonyId, ...]:
        return tuple(CeremonyId.parse(path.stem) for path in self._directory.glob(f"*{kind}"))

    def share(self, ceremony_id: CeremonyId) -> Scalar | None:
        content = self._read(ceremony_id, SHARE)
        return curve.scalar_of(ScalarBytes(content)) if content else None

    def save_share(self, ceremony_id: CeremonyId, share: Scalar) -> None:
        self._write(ceremony_id, SHARE, curve.scalar_bytes(share))

    def notes(self, ceremony_id: CeremonyId) -> Notes | None:
        content = self._read(ceremony_id, NOTES)
        return _NOTES.load(content) if content else None

    def save_notes(self, ceremony_id: CeremonyId, notes: Notes) -> None:
        self._write(ceremony_id, NOTES, _NOTES.dump(notes))

    def is_finished(self, ceremony_id: CeremonyId) -> bool:
        return self._path(ceremony_id, FINISHED).exists()

    def finish(self, ceremony_id: CeremonyId) -> None:
        """The mark comes first: without it or the notes, the ceremony could be dealt a second time."""
        self._write(ceremony_id, FINISHED, b"")
        self.erase(ceremony_id, NOTES)

    def prune_finished(self, now_ms: int, still_open: Collection[CeremonyId]) -> None:
        """A mark matters only while some server of the ledger could still list its ceremony as open."""
        needed = {self._path(ceremony_id, FINISHED) for ceremony_id in still_open}
        marks = sorted((path.stat().st_mtime_ns // 10**6, path) for path in self._finished.glob(f"*{FINISHED}"))
        for written_ms, path in marks[:-_MARKS_ALWAYS_KEPT]:
            if written_ms < now_ms - _MARK_LIFETIME_MS and path not in needed:
                path.unlink()

    def erase(self, ceremony_id: CeremonyId, kind: str) -> None:
        if (path := self._path(ceremony_id, kind)).exists():
            self._shred(path)

    def _shred(self, path: Path) -> None:
        with open(path, "r+b", buffering=0) as file:
            write_all(file.fileno(), bytes(os.fstat(file.fileno()).st_size), 0)
            os.fsync(file)
        path.unlink()
        sync_directory(self._directory)
