"""What a quota allows a volume to store.

A quota counts the bytes of files, which only a client can see. The ledger and the relays see whole objects, which also
hold manifests and bytes that have been overwritten, so they enforce a looser limit that follows from the quota.
"""

from cbfs.chain.records import StorageCommitment, VolumeState
from cbfs.errors import CapacityError
from cbfs.text import size_text

_QUOTA_MULTIPLE = 3
"""One for the files, one for overwriting all of them in a single commit, and one for manifests and dead bytes."""

_MIN_LIMIT = 64 * 1024
"""Room for the manifest of a volume whose quota is tiny."""


def stored_limit(quota_bytes: int) -> int:
    """The most that a volume's live objects may add up to, before erasure coding."""
    return _QUOTA_MULTIPLE * quota_bytes + _MIN_LIMIT


def check_quota(volume: StorageCommitment, file_bytes: int, added_bytes: int) -> None:
    if added_bytes > 0 and file_bytes + added_bytes > volume.quota_bytes:
        raise CapacityError(f"volume {volume.volume_name} would pass its quota of {size_text(volume.quota_bytes)}")


def is_crowded(state: VolumeState) -> bool:
    """Whether dead bytes or manifests have used up the headroom that the limit leaves for writing."""
    quota, room = state.volume.quota_bytes, state.max_size_bytes - state.volume.raw_size_bytes
    return state.max_size_bytes >= stored_limit(quota) and room < quota + _MIN_LIMIT // 2
