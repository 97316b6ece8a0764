"""What a runner is given to open a volume that is attached to its job."""

from dataclasses import dataclass

from cbfs.auth.runner_tokens import RunnerToken
from cbfs.codec import Format, Older
from cbfs.crypto.volume_key import VolumeKey
from cbfs.ids import VolumeId


@dataclass(frozen=True, slots=True, repr=False)
class Attached:
    """A runner's token, the volume key (None for a public volume), and the directory that it is confined to."""

    token: RunnerToken
    key: VolumeKey | None
    prefix: tuple[bytes, ...]
    fork_id: VolumeId | None = None

    @property
    def head_id(self) -> VolumeId:
        return self.fork_id or self.token.terms.volume_id


@dataclass(frozen=True, slots=True, repr=False)
class _WithoutFork:
    token: RunnerToken
    key: VolumeKey | None
    prefix: tuple[bytes, ...]


ATTACHED = Format[Attached](Attached, 2, {1: Older(_WithoutFork, lambda old: Attached(old.token, old.key, old.prefix))})
