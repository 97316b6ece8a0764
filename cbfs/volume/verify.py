"""Reading every shard of every object that a volume and its forks need now."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import trio

from cbfs.auth.tokens import WHOLE_VOLUME
from cbfs.chain.records import CommitRecord
from cbfs.errors import IntegrityError, UnavailableError
from cbfs.ids import ObjectId
from cbfs.manifest.links import required
from cbfs.manifest.paths import path_of
from cbfs.objects.placement import StoredObject
from cbfs.relays.scrub import Scrub
from cbfs.tasks import task_group
from cbfs.volume.catalog import Commit
from cbfs.volume.heads import with_forks
from cbfs.volume.repository import Repository


@dataclass(slots=True)
class Verification:
    """A degraded object lacks some shards and can still be read. A lost one has fewer than K.

    `complete` is false when part of the catalog or the manifest cannot be read.
    """

    objects: int = 0
    degraded: int = 0
    lost: int = 0
    repaired: int = 0
    complete: bool = True
    lost_files: list[str] = field(default_factory=list)
    """Files with bytes that were lost from a cache before they were uploaded. Only rewriting them repairs them."""
    bad_shards: Counter[str] = field(default_factory=Counter)
    """Counts by the address of the relay that should hold the shards."""

    @property
    def healthy(self) -> bool:
        return self.complete and not self.degraded and not self.lost and not self.lost_files


async def _list_objects(head: Repository, objects: dict[ObjectId, StoredObject], report: Verification) -> list[str]:
    """Adds the objects of the head's last commit, and returns the paths of its files that have lost bytes."""
    record = head.state.latest
    if record and record.path_prefix != WHOLE_VOLUME:
        record, _ = await head.latest_record()

    def list_objects(commit: Commit) -> list[str]:
        snapshot = head.snapshot(commit)
        objects.update((entry.stored.object_id, entry.stored) for entry in commit.objects(head.nodes))
        damaged = (required(snapshot, number) for number in snapshot.with_lost_bytes())
        return [os.fsdecode(path_of(snapshot, inode.links[0])) for inode in damaged]

    if record:
        objects[record.head.pack.object_id] = record.head.pack
        try:
            commit = await head.load(record)
            head.prefer_catalog(commit)
            return await trio.to_thread.run_sync(list_objects, commit)
        except (IntegrityError, UnavailableError):
            report.complete = False
    return []


async def verify(repository: Repository, repair: bool, progress: Callable[[int], None]) -> Verification:
    """A volume is checked with all its forks, and a fork by itself. An object that they share is read once."""
    report, objects, seen = Verification(), dict[ObjectId, StoredObject](), set[CommitRecord | None]()
    for head in await with_forks(repository):
        if head.state.latest not in seen:
            seen.add(head.state.latest)
            lost = await _list_objects(head, objects, report)
            if head.head_id == repository.head_id:
                report.lost_files += lost
            elif head.fork and head.head_id == head.fork.fork_id:
                report.lost_files += [f"{head.name}:{path}" for path in lost]

    async def work(remaining: Iterator[StoredObject]) -> None:
        for stored in remaining:
            await _verify_object(repository, stored, repair, report)
            progress(stored.descriptor.size_bytes)

    remaining = iter(objects.values())
    async with task_group() as nursery:
        for _ in range(repository.reader.read_ahead_objects):
            nursery.start_soon(work, remaining)
    return report


async def _verify_object(repository: Repository, stored: StoredObject, repair: bool, report: Verification) -> None:
    erasure = stored.descriptor.erasure
    scrub = Scrub(repository.store.pool, repository.store.access, stored)
    await scrub.check()
    if repair and erasure.k <= len(scrub.healthy) < erasure.total:
        await scrub.repair()
        report.repaired += len(scrub.healthy) == erasure.total
    report.objects += 1
    report.lost += len(scrub.healthy) < erasure.k
    report.degraded += erasure.k <= len(scrub.healthy) < erasure.total
    report.bad_shards.update(relay.profile.endpoint.address for relay in scrub.failing())
