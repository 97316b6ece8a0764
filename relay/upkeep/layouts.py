"""Which layout is an object's, when this relay has none or another relay has a different one.

The commit anchors the shards' roots in the ledger. A layout is proved by rebuilding the object from it, and finding
those roots. Only where nothing can be proved is the word of more than M relays taken, or a layout that has
the hash of this relay's own file.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import replace

from cbfs.errors import IntegrityError
from cbfs.objects import proof
from cbfs.objects.placement import PlacementRecord, ShardLayout
from relay.context import RelayContext
from relay.upkeep import repair
from relay.upkeep.case import Case


async def settle_layout(context: RelayContext, case: Case) -> None:
    """A record that comes with a new layout is only a first view of the holders, which is checked like any other."""
    if record := await _best_record(context, case):
        await _adopt(context, case, record)


async def _best_record(context: RelayContext, case: Case) -> PlacementRecord | None:
    offered = [stock.record for _, stock in sorted(case.stocks.items()) if stock.record]
    held, key, layouts = case.record, (case.volume_id, case.object_id), Counter(each.layout for each in offered)
    if held and (layouts.keys() <= {held.layout} or context.proven.get(key) == held.layout):
        return held
    if case.volume_erasure is None and not (held or case.files):
        # A peer has named a volume that neither the ledger nor its owner has.
        return None
    rivals: dict[ShardLayout, PlacementRecord] = {}
    # To take a record that omits this relay would be to say that it has left.
    commonest = [record for record, _ in Counter(offered).most_common()]
    for record in sorted(commonest, key=lambda each: each.index_of(context.node_id) not in case.files):
        if record.layout != held.layout if held else case.files or record.index_of(context.node_id) is not None:
            rivals.setdefault(record.layout, record)
    ranked = sorted(rivals.values(), key=lambda each: -layouts[each.layout])
    for record in [held, *ranked] if held else ranked:
        if await _is_proved(context, case, record):
            context.proven.put(key, record.layout)
            return record
    for record in ranked:
        needed = max(case.most_liars(record.layout), layouts[held.layout] if held else 0)
        if layouts[record.layout] > needed and _fits_files(case, record.layout):
            return record
        # A relay serves nobody without a record, so if most have lost theirs, no proof comes until they take one.
        is_of_own_shard = record.layout.erasure == case.volume_erasure and _matches_files(case, record.layout)
        if held is None and is_of_own_shard:
            return record
    return held


def _matches_files(case: Case, layout: ShardLayout) -> bool:
    return bool(case.own) and {each[:2] for each in case.own} <= set(enumerate(layout.shard_hashes))


async def _is_proved(context: RelayContext, case: Case, record: PlacementRecord) -> bool:
    layout = record.layout
    if case.is_as_committed(layout):
        with suppress(IntegrityError):
            shards = await repair.rebuild(context, case.volume_id, record, case.holders_of(layout))
            roots = await context.on_disk(lambda: tuple(map(proof.shard_root, shards)))
            if proof.root(roots) == case.verdict.proof_root:
                case.holding = replace(case.holding, roots=roots)
                return True
    return False


def _fits_files(case: Case, layout: ShardLayout) -> bool:
    """It must not call a file of this relay's damaged, unless the ledger's root does too."""
    roots = case.holding.roots or case.anchored_roots(layout)
    return all(
        layout.shard_hashes[each.shard_index :][:1] == (each.shard_hash,) or (roots and each.root not in roots)
        for each in case.own
    )


async def _adopt(context: RelayContext, case: Case, record: PlacementRecord) -> None:
    if record != case.record:
        await context.on_disk(context.records.replace_placement, case.volume_id, case.record, record)
        case.record, case.holding = record, replace(case.holding, modified_ns=0)
