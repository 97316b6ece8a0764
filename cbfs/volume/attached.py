"""A volume as a runner has it."""

from dataclasses import dataclass

from cbfs.auth.runner_tokens import RunnerToken
from cbfs.codec import Format
from cbfs.crypto.volume_key import VolumeKey


@dataclass(frozen=True, slots=True, repr=False)
class Attached:
    """A public volume has no key."""

    token: RunnerToken
    key: VolumeKey | None
    prefix: tuple[bytes, ...]


ATTACHED = Format[Attached](Attached)
