"""A cache's copy of the ledger's records of its volume and fork, for mounting while the ledger is away."""

from contextlib import suppress
from typing import NamedTuple

from cbfs.chain.forks import ForkRecord
from cbfs.chain.names import head_name
from cbfs.chain.records import VolumeState
from cbfs.codec import Format
from cbfs.durable import replace_file
from cbfs.errors import ConflictError, DecodeError
from cbfs.text import printable
from mount.cache.directory import CacheDirectory

_VOLUME = Format[VolumeState](VolumeState)


class _SavedFork(NamedTuple):
    record: ForkRecord
    is_remade: bool


_FORK = Format[_SavedFork](_SavedFork)


class SavedHead(NamedTuple):
    state: VolumeState
    fork: ForkRecord | None
    is_remade: bool = False
    """The unsent changes were made in an earlier fork of this name, so the ledger may lack their base commit."""

    @property
    def name(self) -> str:
        return head_name(self.state.volume.volume_name, self.fork.name if self.fork else "")

    @property
    def _volume_identity(self) -> object:
        return self.state.volume.volume_id, self.state.volume.created_at_ms, self.state.volume.key

    @classmethod
    def load(cls, directory: CacheDirectory) -> "SavedHead | None":
        with suppress(FileNotFoundError, DecodeError):
            fork = _FORK.load(directory.fork_file.read_bytes()) if directory.fork_file.exists() else (None, False)
            return cls(_VOLUME.load(directory.volume_file.read_bytes()), *fork)
        return None

    def save(self, directory: CacheDirectory) -> "SavedHead":
        """Makes the cache this head's. A fork that was deleted and made again takes over the changes left unsent."""
        old = self.load(directory)
        is_same_volume = old is not None and old._volume_identity == self._volume_identity
        is_same = old and is_same_volume and (old.fork and old.fork.fork_id) == (self.fork and self.fork.fork_id)
        is_remade = old is not None and directory.has_unsent() and (old.is_remade or not is_same)
        if old and is_same and is_remade == old.is_remade:
            return self._replace(is_remade=is_remade)
        if old and not directory.has_unsent():
            directory.clear(keep_objects=is_same_volume)
        elif old and not (is_same_volume and old.name == self.name):
            raise ConflictError(
                f"the cache {printable(directory.path)} holds unsent changes to another volume "
                f"({old.name}); mount that one, or choose another cache directory"
            )
        if self.fork:
            replace_file(directory.fork_file, _FORK.dump(_SavedFork(self.fork, is_remade)))
        else:
            directory.fork_file.unlink(missing_ok=True)
        replace_file(directory.volume_file, _VOLUME.dump(self.state))
        return self._replace(is_remade=is_remade)
