"""Rebuilding a lost ledger's record of an account's volumes and forks from the pointers that the relays hold."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Literal

from cbfs.chain.custody import MAX_FORK_POINTERS, ForkMark, ForkSurvey, ForkSurveyQuery, MarkStatus, SurveyQuery
from cbfs.chain.forks import ForkStart, OriginObjects, RecoverFork, base_id_of
from cbfs.chain.records import CommitRecord, StorageCommitment, VolumeState, VolumeStatus
from cbfs.chain.requests import AddedObject, RecoveredObjects
from cbfs.errors import CbfsError, ConflictError, IntegrityError, NotFoundError, UnavailableError
from cbfs.ids import NodeId, ObjectId, VolumeId
from cbfs.immutable import immutable
from cbfs.objects.placement import StoredObject
from cbfs.relays.pointer import ForkPointer, HeadCommit, RootPointer, SignedPointer
from cbfs.relays.pointer_listing import list_pointers
from cbfs.volume.client import Client
from cbfs.volume.repository import Repository

_PAGE_SIZE = 20_000

Objects = dict[ObjectId, StoredObject]


@immutable
class Recovered:
    """`name` is `VOLUME` or `VOLUME@FORK`."""

    name: str
    commit_number: int
    outcome: Literal["recovered", "left", "failed"]
    reason: str = ""


async def _outcome(name: str, number: int, work: Awaitable[None]) -> Recovered:
    try:
        await work
    except CbfsError as error:
        return Recovered(name, number, "left" if isinstance(error, ConflictError) else "failed", str(error))
    return Recovered(name, number, "recovered")


async def _objects(repository: Repository, record: CommitRecord | None) -> Objects:
    return {entry.stored.object_id: entry.stored for entry in await repository.objects(await repository.load(record))}


def _without(objects: Objects, others: Objects) -> Objects:
    return {object_id: stored for object_id, stored in objects.items() if object_id not in others}


def _pages(objects: Objects) -> Iterator[RecoveredObjects]:
    found = (stored.descriptor for stored in objects.values())
    added = tuple(AddedObject(each.object_id, each.ciphertext_size, each.proof_root) for each in found)
    for start in range(0, len(added) or 1, _PAGE_SIZE):
        yield RecoveredObjects(added[start : start + _PAGE_SIZE], start + _PAGE_SIZE >= len(added))


def _commits_named_by(pointer: ForkPointer) -> Iterator[HeadCommit]:
    """Each origin is a commit of the nearest ancestor that did not inherit it."""
    yield HeadCommit(pointer.head_id, pointer.commit)
    yield from pointer.merged
    for position, start in enumerate(pointer.lineage):
        if start.origin:
            makers = (each for each in reversed(pointer.lineage[:position]) if _origin_of(each) < start.origin.number)
            yield HeadCommit(next((each.fork_id for each in makers), pointer.volume.volume_id), start.origin)


def _origin_of(start: ForkStart) -> int:
    return start.origin.number if start.origin else 0


class _Recovery:
    """One incarnation of a volume: its own head first, and then each fork after its parent."""

    def __init__(self, client: Client, own: SignedPointer | None, forks: list[ForkPointer], answers: int) -> None:
        self._client = client
        self._ledger = client.ledger
        self._own = own
        self._forks = sorted(forks, key=lambda each: each.commit.time_ms)
        self._answers = answers
        self._volume: StorageCommitment = own.pointer.volume if own else self._forks[-1].volume
        self._statuses: dict[VolumeId, MarkStatus] = {}
        self._newest = {self._volume.volume_id: own.pointer.commit} if own else {}
        self._needed: set[VolumeId] = set()
        """The forks that the ledger lacks something of, and those that they descend from."""

    async def _statuses_of(self, marks: tuple[ForkMark, ...]) -> tuple[MarkStatus, ...]:
        query = ForkSurveyQuery(SurveyQuery(NodeId(bytes(NodeId.SIZE)), self._volume.volume_id, (), ()), marks)
        try:
            return (await self._ledger.post(ForkSurvey, "/ras/fork-survey", query)).statuses
        except NotFoundError:
            # A ledger of the first release lacks the route, and so lacks every fork.
            return (MarkStatus.MISSING,) * len(marks)

    async def _survey(self) -> None:
        for start in range(0, len(self._forks), MAX_FORK_POINTERS):
            marks = tuple(each.mark for each in self._forks[start : start + MAX_FORK_POINTERS])
            self._statuses.update(zip((mark.head_id for mark in marks), await self._statuses_of(marks), strict=True))
        for pointer in self._forks:
            if self._statuses[pointer.head_id].needs_recovery:
                self._needed.update(start.fork_id for start in pointer.lineage)
        for pointer in self._forks:
            if (
                self._statuses[pointer.head_id] is not MarkStatus.OBSOLETE
                or pointer.lineage[-1].fork_id in self._needed
            ):
                for head_id, commit in _commits_named_by(pointer):
                    if head_id not in self._newest or self._newest[head_id].number < commit.number:
                        self._newest[head_id] = commit

    def _starts(self) -> list[ForkStart]:
        """Parents come before their forks."""
        found = {start.fork_id: (depth, start) for each in self._forks for depth, start in enumerate(each.lineage)}
        return [start for _, start in sorted(found.values(), key=lambda each: (each[0], each[1].name))]

    async def run(self) -> list[Recovered]:
        await self._survey()
        name, outcomes = self._volume.volume_name, []
        if commit := self._newest.get(self._volume.volume_id):
            outcomes.append(await _outcome(name, commit.number, self._recover_volume(commit)))
        forks = []
        for start in self._starts():
            last = self._newest.get(start.fork_id)
            forks.append(
                (
                    start,
                    await _outcome(start.name, last.number if last else _origin_of(start), self._recover_fork(start)),
                )
            )
        # A fork gets another name if a newer one has its own.
        names = {}
        with suppress(CbfsError):
            listed = await self._ledger.forks(self._volume.volume_id) if forks else ()
            names = {each.record.fork_id: each.record.name for each in listed}
        return outcomes + [replace(each, name=f"{name}@{names.get(start.fork_id, each.name)}") for start, each in forks]

    async def _prepare(self, is_written_since: Callable[[StorageCommitment], bool]) -> None:
        """Undeletes a volume that a restored backup lists as deleted, if a later commit shows that it was undeleted."""
        # A stale pointer has a valid signature too, so only another relay's answer can reveal that it is stale.
        if self._answers < (needed := self._volume.erasure.k):
            raise UnavailableError(
                f"only {self._answers} of the {needed} relays needed answered; start the others and try again"
            )
        for known in await self._ledger.volumes():
            is_same = (known.volume_id, known.created_at_ms) == (self._volume.volume_id, self._volume.created_at_ms)
            if is_same and known.status is VolumeStatus.DELETED and is_written_since(known):
                await self._ledger.undelete_volume(known.volume_id)

    async def _send(self, head_id: VolumeId, objects: Objects) -> None:
        for page in _pages(objects):
            await self._ledger.post(VolumeState, f"/ras/volumes/{head_id}/recovery", page)

    async def _recover_volume(self, commit: CommitRecord) -> None:
        await self._prepare(lambda known: known.commit_number < commit.number)
        signed = self._own
        if signed is None or signed.pointer.commit != commit:
            # Only a fork's pointer knows of this commit.
            pointer = RootPointer(self._volume, commit)
            signed = SignedPointer(pointer, await self._ledger.credentials.sign_pointer(pointer))
        state = await self._ledger.post(VolumeState, "/ras/recovery", signed, challenged=True)
        repository = await self._client.repository(replace(state, latest=commit), read_only=True)
        await self._send(self._volume.volume_id, await _objects(repository, commit))

    async def _begin(self, request: RecoverFork) -> VolumeState:
        return await self._ledger.post(VolumeState, "/ras/fork-recovery", request, challenged=True)

    async def _send_origin(self, fork_id: VolumeId, objects: Objects) -> None:
        for page in _pages(objects):
            await self._ledger.post(VolumeState, f"/ras/volumes/{fork_id}/origin-objects", OriginObjects(page.objects))

    async def _check_needed(self, fork_id: VolumeId) -> None:
        if fork_id in self._needed:
            return None
        if fork_id not in self._statuses:
            # It has no pointer of its own to show that an earlier run left it half recovered.
            with suppress(ConflictError, NotFoundError):
                return await self._send_origin(fork_id, {})
        below = (each for each in self._forks if any(start.fork_id == fork_id for start in each.lineage))
        if all(self._statuses[each.head_id] is MarkStatus.OBSOLETE for each in below):
            raise ConflictError("the fork was deleted")
        raise ConflictError("the ledger has the fork, and is not behind the relays")

    async def _recover_fork(self, start: ForkStart) -> None:
        fork_id, base_id = start.fork_id, base_id_of(start.fork_id)
        await self._check_needed(fork_id)
        await self._prepare(lambda _: MarkStatus.MISSING in self._statuses.values())
        # Both heads are begun before anything is read, so that a fork that cannot be read can be deleted.
        states, refusals = dict[VolumeId, VolumeState](), list[ConflictError]()
        for head_id in (fork_id, base_id):
            try:
                states[head_id] = await self._begin(
                    RecoverFork(self._volume, start, head_id == base_id, self._newest.get(head_id))
                )
            except ConflictError as error:
                refusals.append(error)
        if not states:
            raise refusals[0]
        state = states.get(fork_id) or await self._ledger.volume(fork_id)
        repository = await self._client.repository(state, read_only=True)
        inherited, own = await _objects(repository, start.origin), await _objects(repository, state.latest)
        if fork_id in states:
            await self._send_origin(fork_id, inherited)
            await self._send(fork_id, _without(own, inherited))
        if base_id in states:
            try:
                merged = _without(await _objects(repository, states[base_id].latest), inherited)
                # If a later merge left no pointer, what only this base needed has been collected.
                for stored in _without(merged, own).values():
                    await repository.store.fetch(stored)
            except IntegrityError:
                await self._begin(RecoverFork(self._volume, start, True, None, is_lost=True))
            else:
                await self._send(base_id, merged)


async def recover(client: Client) -> list[Recovered]:
    """Recovers each volume and fork at its last commit. It is safe to repeat, and leaves alone what the ledger has."""
    listing = await list_pointers(client.pool, client.ledger.credentials)

    def place(volume: StorageCommitment) -> tuple[str, int]:
        return volume.volume_name, -volume.created_at_ms

    own, forks = {place(each.pointer.volume): each for each in listing.volumes}, defaultdict(list)
    for pointer in listing.forks:
        forks[place(pointer.volume)].append(pointer)
    outcomes = []
    for key in sorted({*own, *forks}):
        outcomes += await _Recovery(client, own.get(key), forks[key], listing.answers).run()
    return outcomes
