"""Checks the ledger against this relay's pointers, and passes them on to the other relays."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from cbfs.chain.custody import ForkMark, ForkSurvey, ForkSurveyQuery, MarkStatus, PointerMark, Survey, SurveyQuery
from cbfs.errors import CbfsError, NotFoundError
from cbfs.ids import NodeId, ObjectId, VolumeId
from cbfs.immutable import immutable
from cbfs.relays.pointer import FORK_POINTER, SignedForkPointer
from cbfs.relays.protocol import Operation
from relay.context import RelayContext
from relay.peer_protocol import Inventory


@immutable
class Checked:
    """A survey, and what the ledger said of each fork's pointer."""

    survey: Survey
    pointers: dict[ForkMark, SignedForkPointer | None]
    statuses: dict[ForkMark, MarkStatus]

    def marks(self, *statuses: MarkStatus) -> list[ForkMark]:
        return [mark for mark, status in self.statuses.items() if status in statuses]

    def encoded(self, *statuses: MarkStatus) -> list[bytes]:
        return [FORK_POINTER.dump(signed) for mark in self.marks(*statuses) if (signed := self.pointers[mark])]


async def check(context: RelayContext, volume_id: VolumeId, page: Sequence[ObjectId]) -> Checked:
    pointers = (each.pointer for each in context.records.pointers(volume_id))
    marks = tuple(PointerMark(*each.order, each.commit.root) for each in pointers)
    # A corrupt pointer may have named a commit that the ledger has lost.
    is_in_doubt = context.records.has_corrupt_pointer(volume_id)
    forks, answer = await context.on_disk(context.records.fork_pointers, volume_id), None
    if forks:
        query = ForkSurveyQuery(SurveyQuery(context.node_id, volume_id, marks, tuple(page)), tuple(forks))
        # A ledger of the first release lacks the route, and so lacks every fork.
        with suppress(NotFoundError):
            answer = await context.ledger.post(ForkSurvey, "/ras/fork-survey", query)
    answer = answer or ForkSurvey(await context.survey(volume_id, page, marks), (MarkStatus.MISSING,) * len(forks))
    statuses = dict(zip(forks, answer.statuses, strict=True))
    for mark, status in statuses.items():
        is_in_doubt |= status.needs_recovery or (forks[mark] is None and status is not MarkStatus.OBSOLETE)
    return Checked(replace(answer.survey, may_lack_commits=True) if is_in_doubt else answer.survey, forks, statuses)


async def spread(context: RelayContext, volume_id: VolumeId, pointers: Sequence[bytes]) -> None:
    """Sends pointers to all peers. One that lacks a pointer would collect a lost commit's objects as orphans."""
    peers = context.peers

    async def tell(node_id: NodeId) -> None:
        with suppress(CbfsError):
            for pointer in pointers:
                await peers.call(node_id, Operation.INVENTORY, Inventory(volume_id, pointer, ()))

    await peers.on_each(list(peers.present), tell)
