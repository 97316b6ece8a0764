"""The upkeep loop. Each round asks the ledger and the other holders about objects, then repairs or collects them."""

import logging
import random
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import lmdb
import trio

from cbfs.chain.custody import Claim, DisableRelay, GcStatus, MarkStatus, ReportShards, Survey, emptiness_claim
from cbfs.chain.records import RelayStatus
from cbfs.errors import CbfsError, ConflictError
from cbfs.ids import Nonce, ObjectId, VolumeId
from cbfs.retry import Backoff
from cbfs.tasks import task_group
from relay.context import RelayContext
from relay.peer_protocol import MAX_QUESTIONS
from relay.records import Holding
from relay.upkeep import pointers
from relay.upkeep.collection import may_delete
from relay.upkeep.object_state import ObjectState, ask_holders, ask_outsiders, pointer_of
from relay.upkeep.reconciler import Reconciler

log = logging.getLogger(__name__)
_MIN_RECHECKED = 256
_RECHECK_PERIOD = 86_400
_BLOCKS_TO_AWAIT_A_COMMIT = 3600
_REPAIRS_AT_ONCE = 4
_MIN_PAUSE = 1.0
_FIRST_RETRY = 4.0


class Upkeep:
    """Checks every object after a start or a change among the relays. Otherwise it checks new ones and a few old."""

    def __init__(self, context: RelayContext) -> None:
        self._context = context
        self._membership: frozenset[object] = frozenset()
        self._has_shards_to_drain = False
        self._should_retry = False
        self._audited_at = 0
        self._missing: dict[VolumeId, int] = {}
        self._spread_in_round: set[VolumeId] = set()
        self._spread_to_members: set[VolumeId] = set()
        self._working = trio.Lock()

    async def run(self) -> None:
        """Runs the rounds. After a conflict, or during a drain, it retries soon, backing off while no shard moves."""
        context = self._context
        usual = pause = context.parameters.repair_check_interval - _MIN_PAUSE
        backoff = Backoff(_FIRST_RETRY, 2 * usual, jitter=0.5)
        delays = backoff.delays()
        while True:
            await trio.sleep(_MIN_PAUSE)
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
        await peers.check_liveness(info.height, context.parameters.relay_dead_after)
        if (membership := peers.membership()) != self._membership:
            self._membership, context.reconciled, self._spread_to_members = membership, {}, set()
        if not 0 <= info.height - self._audited_at < context.parameters.repair_check_interval:
            self._audited_at, context.audits_due = info.height, Counter(peers.present.keys())
        self._has_shards_to_drain, hinted, context.hinted = False, context.hinted, {}
        volumes = await context.on_disk(lambda: context.shards.volumes() | context.records.volumes())
        self._spread_in_round, self._spread_to_members = set(), self._spread_to_members & volumes
        for volume_id in sorted(volumes | hinted.keys()):
            try:
                await self._check_volume(volume_id, hinted.get(volume_id, set()))
            except (CbfsError, OSError) as error:
                self._has_shards_to_drain = True
                log.warning("volume %s could not be checked: %s", volume_id, error)
        is_draining = own is not None and own.profile.status is RelayStatus.DRAINING
        self._should_retry |= is_draining
        if is_draining and not self._has_shards_to_drain:
            signature = context.keys.identity.sign(emptiness_claim(info.network.chain_id, context.node_id))
            with suppress(ConflictError):
                await context.ledger.submit(DisableRelay(context.node_id, signature))
                log.info("the drain is finished")

    async def _check_volume(self, volume_id: VolumeId, hinted: set[ObjectId]) -> None:
        context = self._context
        # Records are listed first, so that an upload in progress never looks like a record that has lost its shard.
        recorded = await context.when_idle(context.records.objects, volume_id)
        files = await context.when_idle(context.shards.listing, volume_id)
        old = context.reconciled.get(volume_id, {})
        if vanished := old.keys() - recorded - files.keys():
            # Both record and shard have vanished. A new run id makes the peers recheck what belongs here.
            context.run_id = Nonce.random()
        missing = len(recorded - files.keys())
        if vanished or missing > self._missing.get(volume_id, 0):
            # Space still counted for the missing shards could leave no capacity for their replacements.
            await context.on_disk(context.shards.recount)
        self._missing[volume_id] = missing
        share = len(old) * context.parameters.repair_check_interval // _RECHECK_PERIOD
        recent = islice(old, max(_MIN_RECHECKED, share), None)
        kept = (each for each in recent if (volume_id, each) not in context.inventory.suspects)
        reconciled = context.reconciled[volume_id] = dict.fromkeys(each for each in kept if each in files)
        known = recorded | files.keys() | hinted
        waiting = sorted(known if context.is_leaving else known - reconciled.keys())
        # A volume with nothing to check still gets one page, which deals with its pointers and its directory.
        for start in range(0, len(waiting) or 1, MAX_QUESTIONS):
            await self._check_page(volume_id, waiting[start : start + MAX_QUESTIONS], files)

    async def _check_page(self, volume_id: VolumeId, page: list[ObjectId], files: dict[ObjectId, list[int]]) -> None:
        context, checked = self._context, await pointers.check(self._context, volume_id, page)
        survey = checked.survey
        volume = await context.volume(volume_id) if survey.objects else None
        erasure = volume.erasure if volume else None
        states, garbage, stored = list[ObjectState](), list[ObjectState](), {}

        def load() -> None:
            for object_id, surveyed in zip(page, survey.objects, strict=True):
                holding = stored[object_id] = context.records.holding(volume_id, object_id)
                holding = holding or Holding(survey.height)
                if surveyed.status is not GcStatus.UNKNOWN and context.may_collect:
                    holding = replace(holding, committed_in=survey.incarnation)
                record = context.records.placement(volume_id, object_id)
                state = ObjectState(volume_id, object_id, files.get(object_id, ()), surveyed, holding, record, erasure)
                is_garbage = may_delete(survey, surveyed.status, holding, context.parameters.orphan_shard_ttl)
                (garbage if is_garbage and context.may_collect else states).append(state)

        await context.when_idle(load)
        await self._reconcile(volume_id, states, survey)
        changed = {
            state.object_id: state.holding
            for state in states
            if state.holding != stored[state.object_id] and (state.record or state.files)
        }
        await context.on_disk(context.records.save_holdings, volume_id, changed)
        are_claims_current = await self._update_claims(volume_id, [*states, *garbage])
        if survey.may_lack_commits:
            await pointers.spread(context, volume_id, [pointer_of(context, volume_id)])
        await self._spread_fork_pointers(volume_id, checked)
        if context.may_collect and not survey.may_lack_commits:
            await context.when_idle(self._collect, volume_id, garbage, checked)
        for state in (each for each in states if are_claims_current and each.is_reconciled and each.record):
            if state.record == context.records.placement(volume_id, state.object_id):
                context.reconciled.get(volume_id, {})[state.object_id] = None
        for state in garbage:
            context.forget(volume_id, state.object_id)

    async def _spread_fork_pointers(self, volume_id: VolumeId, checked: pointers.Checked) -> None:
        """Each round sends those that the ledger lacks. The rest go after a change among the relays, for new ones."""
        if volume_id not in self._spread_in_round:
            known = () if volume_id in self._spread_to_members else (MarkStatus.KNOWN,)
            if encoded := checked.encoded(MarkStatus.MISSING, MarkStatus.HALF_RECOVERED, *known):
                await pointers.spread(self._context, volume_id, encoded)
            self._spread_in_round.add(volume_id)
            self._spread_to_members.add(volume_id)

    def _collect(self, volume_id: VolumeId, garbage: list[ObjectState], checked: pointers.Checked) -> None:
        context, survey = self._context, checked.survey
        for state in garbage:
            for index in state.files:
                context.shards.delete(volume_id, state.object_id, index)
                context.counts["shards_collected"] += 1
        context.records.forget(volume_id, [state.object_id for state in garbage])
        context.records.forget_pointers(volume_id, survey.ended_incarnations)
        context.records.forget_fork_pointers(volume_id, checked.marks(MarkStatus.OBSOLETE))
        if survey.incarnation is None:
            context.shards.remove_if_empty(volume_id)

    async def _reconcile(self, volume_id: VolumeId, states: list[ObjectState], survey: Survey) -> None:
        context, wanted = self._context, []
        for state in states:
            # An uncommitted object may be committed at any moment, so a draining relay hands it over too.
            # Objects of commits that the ledger may have lost must last until their owner recovers them.
            if state.is_committed or survey.may_lack_commits or (state.record and context.is_leaving):
                wanted.append(state)
            elif state.surveyed.status is GcStatus.UNKNOWN:
                state.is_reconciled = survey.height > state.holding.first_seen + _BLOCKS_TO_AWAIT_A_COMMIT
        # Shuffled, so that the audits do not always read the same shards.
        random.shuffle(wanted)
        failures: list[Exception] = []

        async def for_each(some: list[ObjectState], action: Callable[[Reconciler], Awaitable[None]]) -> None:
            async def work(remaining: Iterator[ObjectState]) -> None:
                for state in remaining:
                    try:
                        await action(Reconciler(context, state, survey.height))
                    except (CbfsError, OSError) as error:
                        failures.append(error.detached() if isinstance(error, CbfsError) else error)
                    except lmdb.Error:
                        raise
                    except Exception:
                        # What one peer says of one object must not stop the repair of all the others.
                        log.exception("object %s could not be repaired", state.object_id)
                    await trio.lowlevel.checkpoint()

            remaining = iter(some)
            async with task_group() as nursery:
                for _ in range(_REPAIRS_AT_ONCE):
                    nursery.start_soon(work, remaining)

        await for_each(wanted, Reconciler.read_own_shards)
        await ask_holders(context, volume_id, wanted)
        disputed = await context.when_idle(lambda: [state for state in wanted if not state.is_undisputed()])
        await ask_outsiders(context, volume_id, disputed)
        await for_each(disputed, Reconciler.run)
        urgent = {state.object_id for state in disputed}
        await for_each([state for state in wanted if state.object_id not in urgent], Reconciler.run_when_idle)
        if dropping := [state for state in wanted if state.spare_copies]:
            copies = {(volume_id, state.object_id, index) for state in dropping for index in state.spare_copies}
            with context.inventory.unlisted(copies):
                for state in dropping:
                    state.reports = {}
                await ask_holders(context, volume_id, dropping)
                await for_each(dropping, Reconciler.drop_spare_copies)
        self._has_shards_to_drain |= any(state.record for state in wanted)
        self._should_retry |= any(isinstance(each, ConflictError) for each in failures)
        if failures:
            context.counts["repairs_failed"] += len(failures)
            log.warning("%d objects of volume %s could not be repaired: %s", len(failures), volume_id, failures[0])

    async def _update_claims(self, volume_id: VolumeId, states: list[ObjectState]) -> bool:
        """Updates this relay's claims on the ledger. Repair goes on if that fails, as when it cannot pay the fee."""
        context, changed = self._context, [state for state in states if state.claim != state.surveyed.claimed_index]
        dropped = tuple(state.object_id for state in changed if state.surveyed.claimed_index is not None)
        claims = (Claim(state.object_id, state.claim) for state in changed if state.claim is not None)
        held = () if context.is_leaving else tuple(claims)
        if held or dropped:
            try:
                await context.ledger.submit(ReportShards(context.node_id, volume_id, held, dropped))
            except CbfsError as error:
                log.warning("the shards of volume %s could not be reported: %s", volume_id, error)
                return False
        return True
