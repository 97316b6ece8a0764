"""What a runner is given to open a volume that is attached to its job."""

from dataclasses import dataclass

from cbfs.auth.runner_tokens import RunnerToken
from cbfs.codec import Format
from cbfs.crypto.volume_key import VolumeKey


@dataclass(frozen=True, slots=True, repr=False)
class Attached:
    """A runner's token, the volume key (None for a public volume), and the directory that it is confined to."""

    token: RunnerToken
    key: VolumeKey | None
    prefix: tuple[bytes, ...]


ATTACHED = Format[Attached](Attached)
