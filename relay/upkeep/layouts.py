"""Chooses an object's layout when this relay has none, or when a peer reports a different one.

The commit records the Merkle root of the shards in the ledger. A layout is verified by rebuilding the object from it
and getting that root. Only if none can be verified does the relay accept a layout that more than M relays report, or
one that has the hash of its own file.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

from cbfs.errors import IntegrityError
from cbfs.objects import proof
from cbfs.objects.placement import PlacementRecord, ShardLayout
from relay.context import RelayContext
from relay.upkeep import repair
from relay.upkeep.object_state import ObjectState


async def choose_layout(context: RelayContext, state: ObjectState) -> None:
    """Adopts the record with the best layout. Its list of holders is only a starting point, and is audited as usual."""
    if (record := await _best_record(context, state)) and record != state.record:
        await context.on_disk(context.records.replace_placement, state.volume_id, state.record, record)
        state.record, state.holding = record, replace(state.holding, modified_ns=0)


async def _best_record(context: RelayContext, state: ObjectState) -> PlacementRecord | None:
    offered = [report.record for _, report in sorted(state.reports.items()) if report.record]
    held, key, layouts = state.record, (state.volume_id, state.object_id), Counter(each.layout for each in offered)
    if held and (layouts.keys() <= {held.layout} or context.verified_layouts.get(key) == held.layout):
        return held
    if state.volume_erasure is None and not (held or state.files):
        # A peer has hinted at a volume for which there is neither a ledger record nor a signed pointer.
        return None
    rivals: dict[ShardLayout, PlacementRecord] = {}
    # Records that name this relay come first: adopting one that omits it would signal that it has left.
    commonest = [record for record, _ in Counter(offered).most_common()]
    for record in sorted(commonest, key=lambda each: each.index_of(context.node_id) not in state.files):
        if record.layout != held.layout if held else state.files or record.index_of(context.node_id) is not None:
            rivals.setdefault(record.layout, record)
    ranked = sorted(rivals.values(), key=lambda each: -layouts[each.layout])
    for record in [held, *ranked] if held else ranked:
        if await _is_verified(context, state, record):
            context.verified_layouts.put(key, record.layout)
            return record
    for record in ranked:
        needed = max(state.max_faulty(record.layout), layouts[held.layout] if held else 0)
        if layouts[record.layout] > needed and _fits_files(state, record.layout):
            return record
        # A relay with no record serves no peer. If most have lost theirs, nothing can be verified until they adopt one.
        has_own_shard = state.own and {each[:2] for each in state.own} <= set(enumerate(record.layout.shard_hashes))
        if held is None and record.layout.erasure == state.volume_erasure and has_own_shard:
            return record
    return held


async def _is_verified(context: RelayContext, state: ObjectState, record: PlacementRecord) -> bool:
    layout = record.layout
    if state.is_as_committed(layout):
        with suppress(IntegrityError):
            shards = await repair.rebuild(context, state.volume_id, record, state.holders_of(layout))
            roots = await repair.roots_of(context, shards)
            if proof.root(roots) == state.surveyed.proof_root:
                state.holding = replace(state.holding, roots=roots)
                return True
    return False


def _fits_files(state: ObjectState, layout: ShardLayout) -> bool:
    """Whether the layout matches this relay's files, apart from any that the ledger's root shows to be damaged."""
    roots = state.holding.roots or state.anchored_roots(layout)
    return all(
        layout.shard_hashes[each.shard_index :][:1] == (each.shard_hash,) or (roots and each.root not in roots)
        for each in state.own
    )
