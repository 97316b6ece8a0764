"""How much a volume may store. The ledger sees whole objects and no files, so its limit is looser than the quota."""

from cbfs.chain.quota import stored_limit
from cbfs.chain.records import StorageCommitment
from cbfs.codec import U64
from cbfs.database import Table
from ledger import rule_versions
from ledger.context import Context
from ledger.rules import volumes

EXEMPT_BYTES = Table[int]("ras:quota-exempt", U64)
"""A volume's size before quotas were enforced. It is added to the limit, so that the volume can still change."""


def max_bytes(context: Context, volume: StorageCommitment) -> int:
    largest = context.parameters.max_volume_size
    if context.rules < rule_versions.BOUNDED:
        return largest
    return min(largest, stored_limit(volume.quota_bytes) + (EXEMPT_BYTES.get(context.state, volume.volume_id) or 0))


def exempt_existing_bytes(context: Context) -> None:
    for volume_id, volume in list(volumes.VOLUMES.scan(context.state)):
        if volume.raw_size_bytes > volume.quota_bytes:
            EXEMPT_BYTES.put(context.state, volume_id, volume.raw_size_bytes)


def exempt_recovered_bytes(context: Context, volume: StorageCommitment) -> None:
    """A recovered volume may have had an exemption on the ledger that was lost."""
    if context.rules >= rule_versions.BOUNDED and volume.raw_size_bytes > max_bytes(context, volume):
        EXEMPT_BYTES.put(context.state, volume.volume_id, volume.raw_size_bytes)
