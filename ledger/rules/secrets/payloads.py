"""Secrets' ciphertexts, as objects of their owner's payload volume. Relays store and repair them like any other."""

from dataclasses import replace

from cbfs.chain.names import PAYLOAD_VOLUME
from cbfs.chain.records import ObjectRecord, Release, VolumeStatus
from cbfs.chain.secrets.records import Ciphertext
from cbfs.errors import CapacityError, IntegrityError, InvalidError
from cbfs.ids import Address
from cbfs.secrets.placeholders import MAX_VALUE_SIZE
from ledger.context import Context
from ledger.rules import retention, stored_objects, volumes
from ledger.rules.objects import OBJECTS

_MAX_PAYLOAD_SIZE = MAX_VALUE_SIZE + 64


def keep(context: Context, owner: Address, ciphertext: Ciphertext) -> None:
    volume, found = volumes.named(context, owner, PAYLOAD_VOLUME), ciphertext.payload.descriptor
    key = volume.volume_id + found.object_id
    if volume.status is not VolumeStatus.ACTIVE:
        raise CapacityError(f"the rent of your secrets is unpaid; run `cbfs volume top-up {PAYLOAD_VOLUME} AMOUNT`")
    if found.ciphertext_size > _MAX_PAYLOAD_SIZE or OBJECTS.get(context.state, key):
        raise InvalidError("a secret's payload is a new object of about 64 KiB at most")
    stored_objects.check_description(context, ciphertext.payload)
    if not retention.is_fresh_upload(context, ciphertext.uploaded_since):
        raise IntegrityError("the payload was uploaded too long ago to be trusted; send it again")
    OBJECTS.put(context.state, key, ObjectRecord(found.object_id, found.ciphertext_size, found.proof_root, 0, None))
    size = volume.raw_size_bytes + found.ciphertext_size
    volumes.save(context, volumes.resized(volume, size, volume.object_count + 1))


def release(context: Context, owner: Address, ciphertext: Ciphertext) -> None:
    volume = volumes.named(context, owner, PAYLOAD_VOLUME)
    key = volume.volume_id + ciphertext.payload.object_id
    if record := OBJECTS.get(context.state, key):
        OBJECTS.put(context.state, key, replace(record, released=Release(0, context.height)))
        size = volume.raw_size_bytes - record.ciphertext_size
        volumes.save(context, volumes.resized(volume, size, volume.object_count - 1))
