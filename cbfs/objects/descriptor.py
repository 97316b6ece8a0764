"""Turning bytes into an encrypted, sharded object and back, with every hash checked."""

import os
from collections.abc import Mapping

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cbfs.codec import U64, FixedBytes, encode
from cbfs.crypto.hashes import digest
from cbfs.crypto.keys import NONCE_SIZE, TAG_SIZE
from cbfs.crypto.volume_key import VolumeKey
from cbfs.errors import IntegrityError, InvalidError
from cbfs.ids import Digest, Nonce, ObjectId, VolumeId
from cbfs.immutable import immutable
from cbfs.objects.erasure import Code, Erasure
from cbfs.objects.proof import object_root
from cbfs.transport.frames import MAX_SHARD_SIZE


class EncryptionNonce(FixedBytes):
    SIZE = NONCE_SIZE


@immutable
class ObjectName:
    """The inputs to an object's id, chosen before its bytes are known. The path is only the kind of pack."""

    volume_id: VolumeId
    object_path: str
    write_id: Nonce

    @property
    def object_id(self) -> ObjectId:
        return ObjectId(digest(self.volume_id + self.object_path.encode() + self.write_id))


@immutable
class ObjectDescriptor:
    object_path: str
    write_id: Nonce
    content_hash: Digest
    ciphertext_hash: Digest
    encryption_nonce: EncryptionNonce
    size_bytes: U64
    ciphertext_size: U64
    object_id: ObjectId
    erasure: Erasure
    code: Code
    shard_hashes: tuple[Digest, ...]
    proof_root: Digest


def object_capacity(erasure: Erasure) -> int:
    """Returns the largest plaintext size whose shards each fit in one frame."""
    return erasure.k * MAX_SHARD_SIZE - TAG_SIZE


def seal_object(
    name: ObjectName, plaintext: bytes, key: VolumeKey | None, erasure: Erasure
) -> tuple[ObjectDescriptor, list[bytes]]:
    """Returns the descriptor and the K+M shards. A public volume has no key and is not encrypted."""
    if not 0 < len(plaintext) <= object_capacity(erasure):
        raise InvalidError(f"an object holds 1 to {object_capacity(erasure)} bytes, not {len(plaintext)}")
    nonce = EncryptionNonce(os.urandom(NONCE_SIZE))
    ciphertext = AESGCM(key).encrypt(nonce, plaintext, encode(name)) if key else plaintext
    shards = erasure.split(ciphertext)
    descriptor = ObjectDescriptor(
        name.object_path,
        name.write_id,
        digest(plaintext),
        digest(ciphertext),
        nonce,
        len(plaintext),
        len(ciphertext),
        name.object_id,
        erasure,
        Code.ZFEC,
        tuple(digest(shard) for shard in shards),
        object_root(shards),
    )
    return descriptor, shards


def rebuild_ciphertext(descriptor: ObjectDescriptor, shards: Mapping[int, bytes]) -> bytes:
    ciphertext = descriptor.erasure.join(shards, descriptor.ciphertext_size)
    if digest(ciphertext) != descriptor.ciphertext_hash:
        raise IntegrityError(f"object {descriptor.object_id} fails its ciphertext hash")
    return ciphertext


def open_object(
    volume_id: VolumeId, descriptor: ObjectDescriptor, shards: Mapping[int, bytes], key: VolumeKey | None
) -> bytes:
    plaintext = rebuild_ciphertext(descriptor, shards)
    if key:
        name = ObjectName(volume_id, descriptor.object_path, descriptor.write_id)
        try:
            plaintext = AESGCM(key).decrypt(descriptor.encryption_nonce, plaintext, encode(name))
        except InvalidTag:
            raise IntegrityError(f"object {descriptor.object_id} was not encrypted for this volume") from None
    if digest(plaintext) != descriptor.content_hash:
        raise IntegrityError(f"object {descriptor.object_id} fails its content hash")
    return plaintext
