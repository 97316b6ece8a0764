"""What is hashed, sealed and signed, worked out again from the primitives."""

from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cbfs.auth.credentials import Identity
from cbfs.auth.tokens import Grant
from cbfs.codec import encode
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.signing import SigningKey, is_signed_by
from cbfs.crypto.volume_key import VolumeKey
from cbfs.crypto.wallet import Wallet, signer_of
from cbfs.ids import NodeId, Nonce, VolumeId
from cbfs.objects.descriptor import ObjectName, seal_object
from cbfs.objects.erasure import Erasure
from cbfs.objects.placement import StoredObject
from cbfs.relays.pointer import pointer_address
from cbfs.relays.protocol import handshake_hash
from tests.support.ledger import NETWORK

VOLUME = VolumeId(b"v" * 32)
IDENTITY = Identity(Wallet.random(), SigningKey.random(), NETWORK)


def test_an_object_is_padded_gcm_and_its_records_carry_every_hash_and_size():
    key, plaintext = VolumeKey.random(), b"seven b"
    descriptor, shards = seal_object(ObjectName(VOLUME, "data", Nonce(b"w" * 16)), plaintext, key, Erasure())
    associated = VOLUME + (4).to_bytes(8, "little") + b"data" + b"w" * 16
    ciphertext = AESGCM(key).encrypt(descriptor.encryption_nonce, plaintext, associated)
    hashes = tuple(blake3(shard).digest() for shard in shards)
    assert (len(key), len(descriptor.encryption_nonce), b"".join(shards[:4])) == (32, 12, ciphertext + b"\0")
    assert (descriptor.size_bytes, descriptor.ciphertext_size, descriptor.shard_hashes) == (7, 23, hashes)
    assert descriptor.content_hash == blake3(plaintext).digest()
    assert descriptor.ciphertext_hash == blake3(ciphertext).digest()
    layout = StoredObject(descriptor, ()).placement().layout
    assert (layout.erasure, layout.ciphertext_size, layout.shard_hashes) == (Erasure(4, 2), 23, hashes)


async def test_each_volume_key_is_new():
    keys = {await IDENTITY.unwrap_volume_key(VOLUME, await IDENTITY.new_volume_key(VOLUME)) for _ in range(3)}
    assert [len(key) for key in keys] == [32] * 3


async def test_an_owner_token_signs_its_version_and_its_delegation_is_signed_by_the_wallet():
    token = await IDENTITY.mint_token(Grant(VOLUME, "data"))
    cert = token.claims.delegation_cert
    assert token.encode() == b"\x01" + encode(token)
    assert is_signed_by(cert.terms.cbfs_public_key, b"\x01" + encode(token.claims), token.owner_signature)
    assert signer_of(keccak256(encode(cert.terms)), cert.signature) == IDENTITY.address


def test_the_pointers_address_and_the_handshakes_hash():
    node, nonce = NodeId.random(), Nonce.random()
    assert pointer_address(VOLUME) == blake3(VOLUME + b"__manifest__").digest()
    assert handshake_hash(node, nonce, 5) == keccak256(node + nonce + (5).to_bytes(8, "little"))
