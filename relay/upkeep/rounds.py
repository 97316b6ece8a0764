"""A round of upkeep: ask the ledger and the other holders about each object that needs a look, and act."""

import logging
import random
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import lmdb
import trio

from cbfs.chain.custody import (
    Claim,
    DisableRelay,
    Fate,
    PointerMark,
    ReportShards,
    Survey,
    SurveyQuery,
    emptiness_claim,
)
from cbfs.chain.records import RelayStatus
from cbfs.errors import CbfsError, ConflictError
from cbfs.ids import NodeId, Nonce, ObjectId, VolumeId
from cbfs.objects.erasure import Erasure
from cbfs.relays.protocol import Operation
from cbfs.retry import Backoff
from cbfs.tasks import task_group
from relay.context import RelayContext
from relay.peer_protocol import MOST_IN_INVENTORY, Inventory
from relay.records import Holding
from relay.upkeep.case import Case, ask_holders, ask_outsiders, pointer_of
from relay.upkeep.collection import may_delete
from relay.upkeep.tending import Tending

log = logging.getLogger(__name__)
_LEAST_REVISITED = 256
_REVISIT_PERIOD = 86_400
_BLOCKS_TO_AWAIT_A_COMMIT = 3600
_REPAIRS_AT_ONCE = 4
_LEAST_PAUSE = 1.0
_FIRST_RETRY = 4.0


class Upkeep:
    """Everything is looked at after a start or a change among the relays, and otherwise a slice each round."""

    def __init__(self, context: RelayContext) -> None:
        self._context = context
        self._situation: frozenset[object] = frozenset()
        self._has_shards_to_drain = False
        self._should_retry = False
        self._audited_at = 0
        self._missing: dict[VolumeId, int] = {}
        self._working = trio.Lock()

    async def run(self) -> None:
        """After a lost race, or with a drain unfinished, it comes back soon, and less soon while no shard moves."""
        context = self._context
        usual = pause = context.parameters.repair_check_interval - _LEAST_PAUSE
        backoff = Backoff(_FIRST_RETRY, 2 * usual, jitter=0.5)
        delays = backoff.delays()
        while True:
            await trio.sleep(_LEAST_PAUSE)
            with trio.move_on_after(pause):
                await context.work_waiting.wait()
            context.work_waiting, moved = trio.Event(), self._shards_moved()
            try:
                await self.round()
            except (CbfsError, OSError) as error:
                log.warning("a round of upkeep was cut short: %s", error)
            except lmdb.Error as error:
                log.error("the relay's records are failing, so the others will replace it: %s", error)
            except Exception:
                log.exception("a round of upkeep failed")
            if not self._should_retry or self._shards_moved() != moved:
                delays = backoff.delays()
            delay = next(delays)
            pause = min(usual, delay) if self._should_retry else usual

    def _shards_moved(self) -> int:
        return self._context.counts["shards_drained"] + self._context.counts["shards_replaced"]

    async def round(self) -> None:
        async with self._working:
            self._should_retry = has_passed_probe = False
            try:
                await self._context.on_disk(self._context.records.probe)
                has_passed_probe = True
                await self._round()
            except (lmdb.Error, CbfsError) as error:
                if isinstance(error, lmdb.Error) or not has_passed_probe:
                    self._context.are_records_failing = self._should_retry = True
                raise
            self._context.are_records_failing = False
        self._context.counts["upkeep_rounds"] += 1

    async def _round(self) -> None:
        context, peers = self._context, self._context.peers
        info = await context.ledger.info()
        trusted = await context.on_disk(context.records.trusts, info.genesis_hash)
        if context.may_collect and not trusted:
            log.warning("this is another ledger, so nothing is deleted until `cbfs relay accept-ledger` is run")
        context.may_collect = trusted
        await peers.pool.relist()
        own = peers.pool.listed(context.node_id)
        context.is_leaving = own is None or own.profile.status is not RelayStatus.ACTIVE
        await peers.call_the_roll(info.height, context.parameters.relay_dead_after)
        if (situation := peers.situation()) != self._situation:
            self._situation, context.settled = situation, {}
        if not 0 <= info.height - self._audited_at < context.parameters.repair_check_interval:
            self._audited_at, context.audits_due = info.height, Counter(peers.present.keys())
        self._has_shards_to_drain, hinted, context.hinted = False, context.hinted, {}
        volumes = await context.on_disk(lambda: context.shards.volumes() | context.records.volumes())
        for volume_id in sorted(volumes | hinted.keys()):
            try:
                await self._see_to_volume(volume_id, hinted.get(volume_id, set()))
            except (CbfsError, OSError) as error:
                self._has_shards_to_drain = True
                log.warning("volume %s could not be seen to: %s", volume_id, error)
        is_draining = own is not None and own.profile.status is RelayStatus.DRAINING
        self._should_retry |= is_draining
        if is_draining and not self._has_shards_to_drain:
            signature = context.keys.identity.sign(emptiness_claim(info.network.chain_id, context.node_id))
            with suppress(ConflictError):
                await context.ledger.submit(DisableRelay(context.node_id, signature))
                log.info("the drain is finished")

    async def _see_to_volume(self, volume_id: VolumeId, hinted: set[ObjectId]) -> None:
        context = self._context
        # In this order, an upload that is under way never looks like a record that has lost its shard.
        recorded = await context.when_idle(context.records.objects, volume_id)
        files = await context.when_idle(context.shards.listing, volume_id)
        old = context.settled.get(volume_id, {})
        if have_gone_together := old.keys() - recorded - files.keys():
            # Only the other holders know what belongs here.
            context.run_id = Nonce.random()
        missing = len(recorded - files.keys())
        if have_gone_together or missing > self._missing.get(volume_id, 0):
            # Room that is still counted as used would be denied to the shards that are to fill it.
            await context.on_disk(context.shards.recount)
        self._missing[volume_id] = missing
        share = len(old) * context.parameters.repair_check_interval // _REVISIT_PERIOD
        kept = (
            each
            for each in islice(old, max(_LEAST_REVISITED, share), None)
            if (volume_id, each) not in context.inventory.suspects
        )
        settled = context.settled[volume_id] = dict.fromkeys(each for each in kept if each in files)
        waiting = iter(
            sorted(each for each in recorded | files.keys() | hinted if context.is_leaving or each not in settled)
        )
        page: list[ObjectId] | None = list(islice(waiting, MOST_IN_INVENTORY))
        while page is not None:
            await self._see_to_page(volume_id, page, files)
            page = list(islice(waiting, MOST_IN_INVENTORY)) or None

    async def _survey(self, volume_id: VolumeId, page: Sequence[ObjectId]) -> Survey:
        context = self._context
        pointers = (each.pointer for each in context.records.pointers(volume_id))
        marks = tuple(PointerMark(*each.order, each.commit.root) for each in pointers)
        # It may have named a commit that the ledger has forgotten.
        has_rotted = context.records.has_rotted_pointer(volume_id)
        survey = await context.ledger.post(
            Survey, "/ras/survey", SurveyQuery(context.node_id, volume_id, marks, tuple(page))
        )
        return replace(survey, is_in_doubt=True) if has_rotted else survey

    async def _erasure(self, volume_id: VolumeId, survey: Survey) -> Erasure | None:
        volume = await self._context.volume(volume_id) if survey.verdicts else None
        return volume.erasure if volume else None

    async def _see_to_page(self, volume_id: VolumeId, page: list[ObjectId], files: dict[ObjectId, list[int]]) -> None:
        context, survey = self._context, await self._survey(volume_id, page)
        erasure = await self._erasure(volume_id, survey)
        cases, doomed, stored = list[Case](), list[Case](), {}

        def load() -> None:
            for object_id, verdict in zip(page, survey.verdicts, strict=True):
                holding = stored[object_id] = context.records.holding(volume_id, object_id)
                holding = holding or Holding(survey.height)
                if verdict.fate is not Fate.UNKNOWN and context.may_collect:
                    holding = replace(holding, committed_in=survey.incarnation)
                record = context.records.placement(volume_id, object_id)
                case = Case(volume_id, object_id, files.get(object_id, ()), verdict, holding, record, erasure)
                is_doomed = context.may_collect and may_delete(
                    survey, verdict.fate, holding, context.parameters.orphan_shard_ttl
                )
                (doomed if is_doomed else cases).append(case)

        await context.when_idle(load)
        await self._tend(volume_id, cases, survey)
        changed = {
            case.object_id: case.holding
            for case in cases
            if case.holding != stored[case.object_id] and (case.record or case.files)
        }
        await context.on_disk(context.records.save_holdings, volume_id, changed)
        is_reported = await self._report(volume_id, [*cases, *doomed])
        if survey.is_in_doubt:
            await self._spread_pointer(volume_id)
        if context.may_collect and not survey.is_in_doubt:
            await context.when_idle(self._collect, volume_id, doomed, survey)
        context.settled.get(volume_id, {}).update(
            (case.object_id, None)
            for case in cases
            if is_reported
            and case.is_settled
            and case.record
            and case.record == context.records.placement(volume_id, case.object_id)
        )
        for case in doomed:
            context.forget(volume_id, case.object_id)

    def _collect(self, volume_id: VolumeId, doomed: list[Case], survey: Survey) -> None:
        context = self._context
        for case in doomed:
            for index in case.files:
                context.shards.delete(volume_id, case.object_id, index)
                context.counts["shards_collected"] += 1
        context.records.forget(volume_id, [case.object_id for case in doomed])
        context.records.forget_pointers(volume_id, survey.ended_incarnations)
        if survey.incarnation is None:
            context.shards.remove_if_empty(volume_id)

    async def _tend(self, volume_id: VolumeId, cases: list[Case], survey: Survey) -> None:
        context, wanted = self._context, []
        for case in cases:
            # What is not committed yet may be at any moment, so a relay that is leaving takes no chances with it.
            # And what a ledger may have forgotten must last until its owner recovers it.
            if case.is_committed or survey.is_in_doubt or (case.record and context.is_leaving):
                wanted.append(case)
            elif case.verdict.fate is Fate.UNKNOWN:
                case.is_settled = survey.height > case.holding.first_seen + _BLOCKS_TO_AWAIT_A_COMMIT
        # So that the shards which are audited are not always the same.
        random.shuffle(wanted)
        failures: list[Exception] = []

        async def for_each(some: list[Case], action: Callable[[Tending], Awaitable[None]]) -> None:
            async def work(remaining: Iterator[Case]) -> None:
                for case in remaining:
                    try:
                        await action(Tending(context, case, survey.height))
                    except (CbfsError, OSError) as error:
                        failures.append(error.detached() if isinstance(error, CbfsError) else error)
                    except lmdb.Error:
                        raise
                    except Exception:
                        # What one peer says of one object must not stop the repair of all the others.
                        log.exception("object %s could not be put in order", case.object_id)
                    await trio.lowlevel.checkpoint()

            remaining = iter(some)
            async with task_group() as nursery:
                for _ in range(_REPAIRS_AT_ONCE):
                    nursery.start_soon(work, remaining)

        await for_each(wanted, Tending.read_own_shards)
        await ask_holders(context, volume_id, wanted)
        disputed = await context.when_idle(lambda: [case for case in wanted if not case.is_undisputed()])
        await ask_outsiders(context, volume_id, disputed)
        await for_each(disputed, Tending.run)
        urgent = {case.object_id for case in disputed}
        await for_each([case for case in wanted if case.object_id not in urgent], Tending.run_when_idle)
        if dropping := [case for case in wanted if case.spare_copies]:
            copies = {(volume_id, case.object_id, index) for case in dropping for index in case.spare_copies}
            with context.inventory.unlisted(copies):
                for case in dropping:
                    case.stocks = {}
                await ask_holders(context, volume_id, dropping)
                await for_each(dropping, Tending.drop_spare_copies)
        self._has_shards_to_drain |= any(case.record for case in wanted)
        self._should_retry |= any(isinstance(each, ConflictError) for each in failures)
        if failures:
            context.counts["repairs_failed"] += len(failures)
            log.warning("%d objects of volume %s could not be put in order: %s", len(failures), volume_id, failures[0])

    async def _spread_pointer(self, volume_id: VolumeId) -> None:
        """A relay that missed the last pointer would take the objects of a forgotten commit for orphans."""
        peers, inventory = self._context.peers, Inventory(volume_id, pointer_of(self._context, volume_id), ())

        async def tell(node_id: NodeId) -> None:
            with suppress(CbfsError):
                await peers.call(node_id, Operation.INVENTORY, inventory)

        await peers.on_each(list(peers.present), tell)

    async def _report(self, volume_id: VolumeId, cases: list[Case]) -> bool:
        """Repair goes on if this fails, as it does for a relay that cannot pay the fee."""
        context, changed = self._context, [case for case in cases if case.claim != case.verdict.claimed_index]
        dropped = tuple(case.object_id for case in changed if case.verdict.claimed_index is not None)
        held = tuple(
            Claim(case.object_id, case.claim) for case in changed if case.claim is not None and not context.is_leaving
        )
        if held or dropped:
            try:
                await context.ledger.submit(ReportShards(context.node_id, volume_id, held, dropped))
            except CbfsError as error:
                log.warning("the shards of volume %s could not be reported: %s", volume_id, error)
                return False
        return True
