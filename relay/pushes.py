"""Accepts a shard from another relay, without trusting the sender.

The shard must match the proof root that its commit recorded in the ledger; it is then called anchored. Otherwise, as
for an object that is not committed yet, more than M relays must report its layout. Only an anchored shard can replace a
file of another layout.
"""

from contextlib import suppress
from dataclasses import replace

from cbfs.chain.custody import GcStatus, SurveyedObject
from cbfs.chain.records import StorageCommitment
from cbfs.crypto.hashes import digest
from cbfs.errors import AuthError, CapacityError, CbfsError, ConflictError, InvalidError
from cbfs.ids import NodeId
from cbfs.objects import proof
from cbfs.transport.frames import MAX_SHARD_SIZE
from relay.context import RelayContext
from relay.peer_protocol import ObjectReport, PushedShard, Question
from relay.records import Holding


async def take_push(context: RelayContext, sender: NodeId, push: PushedShard, index: int) -> None:
    """Takes one push at a time for each object. Otherwise two racing relays could each leave a shard here."""
    key = push.volume_id, push.record.object_id
    if key in context.arriving and not push.force:
        raise ConflictError("another shard of the object is arriving")
    context.arriving.add(key)
    try:
        await _take(context, sender, push, index)
    finally:
        context.arriving.discard(key)


async def _take(context: RelayContext, sender: NodeId, push: PushedShard, index: int) -> None:
    volume_id, record, shard = push.volume_id, push.record, bytes(push.shard)
    held = context.records.placement(volume_id, record.object_id)
    own_index = held.index_of(context.node_id) if held else None
    if context.is_leaving:
        raise CapacityError("it is draining")
    if held and own_index is not None and held.index_of(sender) is None and not push.force:
        raise AuthError("the object is not placed on the relay that asks")
    if record.index_of(context.node_id) != index or digest(shard) != record.layout.shard_hashes[index]:
        raise InvalidError("the shard is not the one that the record gives this relay")
    if not 0 < len(shard) <= MAX_SHARD_SIZE:
        raise InvalidError("a shard holds 1 byte to 1 MiB")
    if own_index not in (None, index) and not push.force:
        raise ConflictError("it holds another shard of the object")
    survey = await context.survey(volume_id, [record.object_id])
    if (volume := await context.volume(volume_id)) is None:
        raise AuthError("it knows of no such volume")
    is_anchored = await context.on_disk(_is_anchored, push, index, volume, survey.objects[0])
    if not is_anchored and own_index not in (None, index):
        raise ConflictError("it holds another shard of the object")
    if not is_anchored and not (held and held.layout == record.layout):
        await _check_unanchored(context, sender, push, volume)
    await context.on_disk(_store, context, push, index, survey.height if is_anchored else None)
    context.mark_for_check(volume_id, record.object_id)


def _is_anchored(push: PushedShard, index: int, volume: StorageCommitment, surveyed: SurveyedObject) -> bool:
    """Also checks the number of roots against the volume: a shorter list of inner nodes has the same Merkle root."""
    layout = push.record.layout
    return (
        surveyed.status in (GcStatus.LIVE, GcStatus.RETAINED)
        and layout.erasure == volume.erasure
        and (len(push.roots), layout.ciphertext_size) == (layout.erasure.total, surveyed.ciphertext_size)
        and proof.root(push.roots) == surveyed.proof_root
        and proof.shard_root(push.shard) == push.roots[index]
    )


async def _check_unanchored(
    context: RelayContext, sender: NodeId, push: PushedShard, volume: StorageCommitment
) -> None:
    record, witnesses = push.record, set[NodeId]()

    async def ask(node_id: NodeId) -> None:
        def note(_: int, report: ObjectReport) -> None:
            theirs = report.filled_in(record.object_id, record).record
            if theirs and theirs.layout == record.layout:
                witnesses.add(node_id)

        with suppress(CbfsError):
            questions = [Question.about(record.object_id, record)]
            await context.peers.take_inventory(node_id, push.volume_id, b"", questions, note)

    await context.peers.on_each(sorted({sender, *(each for _, each in record.assignments)} - {context.node_id}), ask)
    if len(witnesses) <= volume.erasure.m:
        raise AuthError("neither the ledger nor enough relays know the object")


def _store(context: RelayContext, push: PushedShard, index: int, anchored_at: int | None) -> None:
    """Stores the shard. If this relay holds another shard or has another layout, upkeep updates the record later."""
    volume_id, record, records = push.volume_id, push.record, context.records
    object_id, held = record.object_id, records.placement(volume_id, record.object_id)
    files, _ = context.inventory.describe(volume_id, object_id, range(record.layout.erasure.total))
    fits = all(each.shard_hash == record.layout.shard_hashes[each.shard_index] for each in files)
    fits = held.layout == record.layout if held else fits
    if anchored_at is None and not fits:
        raise ConflictError("it has another layout for the object")
    context.shards.put(volume_id, object_id, index, push.shard)
    if anchored_at is not None:
        holding = records.holding(volume_id, object_id) or Holding(anchored_at)
        records.save_holdings(volume_id, {object_id: replace(holding, roots=push.roots)})
    is_free = held.index_of(context.node_id) is None if held else all(each.shard_index == index for each in files)
    if fits and is_free:
        records.replace_placement(volume_id, held, record)
