"""Rent for stored bytes, fees for served ones, and what happens to a volume that cannot pay."""

from dataclasses import replace

from cbfs.chain.custody import ReportTransfers
from cbfs.chain.names import PAYLOAD_VOLUME
from cbfs.chain.prices import GIBIBYTE, epoch_fee
from cbfs.chain.records import StorageCommitment, VolumeStatus
from cbfs.errors import ConflictError
from cbfs.ids import Address, NodeId
from ledger import timers
from ledger.context import Context
from ledger.rules import accounts, events, volumes
from ledger.rules.custody import claims, membership
from ledger.rules.relay_registry import RELAYS, operated
from ledger.timers import Timer

_BASIS_POINTS = 10_000
_GOLDEN_STEP = 40_503
"""65,536 over the golden ratio. Its multiples modulo 65,536 are evenly spread, however few are taken."""


def settle_epoch(context: Context, _: bytes) -> None:
    timers.schedule(context, timers.next_multiple(context, context.parameters.rent_epoch), Timer.EPOCH)
    relays = [profile.node_id for _, profile in RELAYS.scan(context.state)]
    for _, stored in list(volumes.VOLUMES.scan(context.state)):
        volume = volumes.existing(context, stored.volume_id)
        if volume.status is not VolumeStatus.GARBAGE_COLLECTING:
            volume = _bill(context, volume, relays)
        if volume != stored:
            volumes.save(context, volume)
        if volume.status is not stored.status:
            events.emit(context, f"ras.volume.{volume.status.name.lower()}", volume.volume_id)
        if volume.status is VolumeStatus.GARBAGE_COLLECTING:
            timers.schedule(context, context.height, Timer.PURGE, volume.volume_id)


def _bill(context: Context, volume: StorageCommitment, relays: list[NodeId]) -> StorageCommitment:
    fee = epoch_fee(volume.effective_size_bytes, context.parameters)
    holds_secrets = volume.volume_name == PAYLOAD_VOLUME
    if holds_secrets and (drawn := min(fee - volume.balance_reserved, accounts.balance(context, volume.owner))) > 0:
        accounts.debit(context, volume.owner, drawn)
        volume = replace(volume, balance_reserved=volume.balance_reserved + drawn)
    if volume.balance_reserved >= fee:
        _distribute(context, volume, fee, relays)
        volume = replace(volume, balance_reserved=volume.balance_reserved - fee)
        was_unpaid = volume.status is VolumeStatus.GRACE_PERIOD
        return volumes.with_status(context, volume, VolumeStatus.ACTIVE) if was_unpaid else volume
    if volume.status is VolumeStatus.ACTIVE:
        return volumes.with_status(context, volume, VolumeStatus.GRACE_PERIOD)
    is_overdue = context.height >= volume.status_since + context.parameters.storage_grace
    if volume.status is VolumeStatus.GRACE_PERIOD and is_overdue and not holds_secrets:
        return volumes.with_status(context, volume, VolumeStatus.GARBAGE_COLLECTING)
    return volume


def _distribute(context: Context, volume: StorageCommitment, fee: int, relays: list[NodeId]) -> None:
    """Pays relays in proportion to their claims. The remainder rotates, so a small fee is not always one relay's."""
    if not fee:
        return
    counts = {node: count for node in relays if (count := claims.share(context, node, volume))}
    total, kept = sum(counts.values()), fee - fee * context.parameters.storage_fee_burn_bps // _BASIS_POINTS
    accounts.destroy(context, fee - kept if counts else fee)
    running = context.height // context.parameters.rent_epoch * _GOLDEN_STEP % 2**16 * total // 2**16
    for node_id, count in counts.items():
        membership.pay(context, node_id, (running + kept * count) // total - running // total)
        running += kept * count


def report_transfers(context: Context, sender: Address, request: ReportTransfers) -> None:
    """Pays for bytes served. The count cannot be checked, so it is taken once an epoch and capped by bytes stored."""
    operated(context, sender, request.node_id)
    parameters, known = context.parameters, membership.account_of(context, request.node_id)
    if known.transfers_reported_in == (epoch := context.height // parameters.rent_epoch):
        raise ConflictError("the relay has reported in this epoch")
    membership.RELAY_ACCOUNTS.put(context.state, request.node_id, replace(known, transfers_reported_in=epoch))
    for volume_id, size in dict(request.served).items():
        volume = volumes.find(context, volume_id)
        if volume and (count := claims.share(context, request.node_id, volume)):
            held = count * volume.raw_size_bytes // (volume.object_count * volume.erasure.k)
            fee = min(size, parameters.max_reads_billed_per_epoch * held) * parameters.transfer_fee_per_gib // GIBIBYTE
            paid = min(fee, accounts.balance(context, volume.owner))
            accounts.debit(context, volume.owner, paid)
            membership.pay(context, request.node_id, paid)
