"""Taking a shard from another relay, which may be lying.

The shard must be one that the commit anchored in the ledger. Failing that, as for an object that is not committed yet,
more than M relays must have its layout. Only a shard of the first kind replaces a file.
"""

from contextlib import suppress
from dataclasses import replace

from cbfs.chain.custody import Fate, Survey, SurveyQuery, Verdict
from cbfs.chain.records import StorageCommitment
from cbfs.crypto.hashes import digest
from cbfs.errors import AuthError, CapacityError, CbfsError, ConflictError, InvalidError
from cbfs.ids import NodeId
from cbfs.objects import proof
from cbfs.transport.frames import MAX_SHARD_SIZE
from relay.context import RelayContext
from relay.peer_protocol import PushedShard, Question, Stock
from relay.records import Holding


async def take_push(context: RelayContext, sender: NodeId, push: PushedShard, index: int) -> None:
    """One at a time for each object, or two relays that race would each leave a shard here."""
    key = push.volume_id, push.record.object_id
    if key in context.arriving and not push.insists:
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
    if held and own_index is not None and held.index_of(sender) is None and not push.insists:
        raise AuthError("the object is not placed on the relay that asks")
    if record.index_of(context.node_id) != index or digest(shard) != record.layout.shard_hashes[index]:
        raise InvalidError("the shard is not the one that the record gives this relay")
    if not 0 < len(shard) <= MAX_SHARD_SIZE:
        raise InvalidError("a shard holds 1 byte to 1 MiB")
    if own_index not in (None, index) and not push.insists:
        raise ConflictError("it holds another shard of the object")
    query = SurveyQuery(context.node_id, volume_id, (), (record.object_id,))
    survey = await context.ledger.post(Survey, "/ras/survey", query)
    if (volume := await context.volume(volume_id)) is None:
        raise AuthError("it knows of no such volume")
    is_anchored = await context.on_disk(_is_anchored, push, index, volume, survey.verdicts[0])
    if not is_anchored and own_index not in (None, index):
        raise ConflictError("it holds another shard of the object")
    if not is_anchored and not (held and held.layout == record.layout):
        await _check_unanchored(context, sender, push, volume)
    await context.on_disk(_store, context, push, index, survey.height if is_anchored else None)
    context.unsettle(volume_id, record.object_id)


def _is_anchored(push: PushedShard, index: int, volume: StorageCommitment, verdict: Verdict) -> bool:
    """A shorter list of the tree's inner nodes has the same root, so the length is the volume's to say."""
    layout = push.record.layout
    return (
        verdict.fate in (Fate.LIVE, Fate.RETAINED)
        and layout.erasure == volume.erasure
        and (len(push.roots), layout.ciphertext_size) == (layout.erasure.total, verdict.ciphertext_size)
        and proof.root(push.roots) == verdict.proof_root
        and proof.shard_root(push.shard) == push.roots[index]
    )


async def _check_unanchored(
    context: RelayContext, sender: NodeId, push: PushedShard, volume: StorageCommitment
) -> None:
    record, witnesses = push.record, set[NodeId]()

    async def ask(node_id: NodeId) -> None:
        def note(_: int, stock: Stock) -> None:
            theirs = stock.filled_in(record.object_id, record).record
            if theirs and theirs.layout == record.layout:
                witnesses.add(node_id)

        with suppress(CbfsError):
            questions = [Question.about(record.object_id, record)]
            await context.peers.take_inventory(node_id, push.volume_id, b"", questions, note)

    await context.peers.on_each(sorted({sender, *(each for _, each in record.assignments)} - {context.node_id}), ask)
    if len(witnesses) <= volume.erasure.m:
        raise AuthError("neither the ledger nor enough relays know the object")


def _store(context: RelayContext, push: PushedShard, index: int, anchored_at: int | None) -> None:
    """If this relay holds another shard, or has another layout, its record is left for upkeep to judge."""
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
