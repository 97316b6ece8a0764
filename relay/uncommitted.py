"""Limits the bytes that a volume may store on this relay without a commit that lists them.

A write only adds to a running total in memory. When that passes the limit, the volume is measured against the ledger,
and whatever has been committed stops counting. After a restart the total is rebuilt from the disk.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any

import trio

from cbfs.chain.custody import MAX_SURVEYED, GcStatus
from cbfs.chain.quota import stored_limit
from cbfs.chain.records import StorageCommitment
from cbfs.errors import CapacityError
from cbfs.ids import ObjectId, VolumeId
from cbfs.lru import LruCache
from cbfs.text import size_text
from relay.context import RelayContext

_MIN_CHARGE = 4096
"""The fewest bytes that a shard, or a record with no shard, counts for, so that the limit also bounds their number."""

_SLACK_BYTES = 8 << 20
"""Lets a volume with a small quota make many small objects, and crash a few times, between commits."""

_MAX_VOLUMES = 16_384
_MEASURED_AGAIN_AFTER = 10.0
_CHECK_INTERVAL = 0.1


def uncommitted_limit(volume: StorageCommitment) -> int:
    """Returns one relay's share of the room needed for a refused commit, and the compaction and retry after it."""
    return (2 * max(stored_limit(volume.quota_bytes), volume.raw_size_bytes) + _SLACK_BYTES) // volume.erasure.k


@dataclass(slots=True)
class _Account:
    used: int | None = None
    """An upper bound, except for writes that had not reached the disk when it was measured."""
    checked_at: float = float("-inf")
    measured_at: float = float("-inf")
    measured_state: tuple[int, int, int] | None = None
    measuring: trio.Lock = field(default_factory=trio.Lock)


class Uncommitted:
    def __init__(self, context: RelayContext, on_disk: Callable[[Callable[[], Any]], Awaitable[Any]]) -> None:
        self._context = context
        self._on_disk = on_disk
        self._accounts = LruCache[VolumeId, _Account](_MAX_VOLUMES)

    async def charge(self, volume: StorageCommitment, size: int) -> None:
        if (account := self._accounts.get(volume.volume_id)) is None:
            self._accounts.put(volume.volume_id, account := _Account())
        cost, limit = max(size, _MIN_CHARGE), uncommitted_limit(volume)
        if account.used is None or account.used + cost > limit or account.measuring.locked():
            async with account.measuring:
                if account.used is None:
                    account.used = sum(map(_cost, (await self._sizes(volume.volume_id)).values()))
                if account.used + cost > limit:
                    await self._measure(account, volume.volume_id)
                if account.used + cost > limit:
                    raise CapacityError(
                        f"it has {size_text(account.used)} of the volume that no commit names, which is all that the "
                        "quota allows; commit, or wait for abandoned uploads to be collected"
                    )
        account.used += cost

    async def _sizes(self, volume_id: VolumeId) -> dict[ObjectId, list[int]]:
        shards, records = self._context.shards, self._context.records
        sizes: dict[ObjectId, list[int]] = await self._on_disk(
            lambda: {each: [] for each in records.objects(volume_id)} | shards.sizes(volume_id)
        )
        return sizes

    async def _measure(self, account: _Account, volume_id: VolumeId) -> None:
        """Recomputes `used`. A writer that keeps retrying causes one small query at a time, and rarely a full scan."""
        context = self._context
        await trio.sleep_until(account.checked_at + _CHECK_INTERVAL)
        account.checked_at = trio.current_time()
        if (volume := await context.volume(volume_id)) is None:
            return
        state = volume.commit_number, volume.raw_size_bytes, context.shards.deletions
        if state == account.measured_state and trio.current_time() < account.measured_at + _MEASURED_AGAIN_AFTER:
            return
        sizes, used = await self._sizes(volume_id), 0
        object_ids = list(sizes)
        for start in range(0, len(object_ids), MAX_SURVEYED):
            page = tuple(object_ids[start : start + MAX_SURVEYED])
            survey = await context.survey(volume_id, page)
            for object_id, surveyed in zip(page, survey.objects, strict=True):
                # A commit accounts for one shard, of the size that its writer gave the ledger.
                listed = max(_MIN_CHARGE, volume.erasure.shard_size(surveyed.ciphertext_size))
                used += max(0, _cost(sizes[object_id]) - listed * (surveyed.status is not GcStatus.UNKNOWN))
        account.used, account.measured_at, account.measured_state = used, trio.current_time(), state


def _cost(sizes: list[int]) -> int:
    return sum(max(size, _MIN_CHARGE) for size in sizes) or _MIN_CHARGE
