"""Actors, in whose name secrets are asked for, and the attestations that some secrets ask of runners."""

from cbfs import tags
from cbfs.chain.instructions import Extension, opcode
from cbfs.codec import U64, encode
from cbfs.crypto.hashes import keccak256
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.ids import Address, Digest, PublicKey
from cbfs.immutable import immutable


@immutable
class Actor:
    """No code runs on this ledger, so an actor is an owner and a manifest. `debt` is release fees not yet paid."""

    address: Address
    owner: Address
    secrets: tuple[SecretId, ...]
    debt: U64


def actor_address(owner: Address, salt: Digest) -> Address:
    return Address(keccak256(tags.ACTOR_ADDRESS + owner + salt)[-Address.SIZE :])


def local_salt(secret_id: SecretId) -> Digest:
    """A manifest may never grow, so an account's mounts and commands use one actor for each key."""
    return keccak256(tags.LOCAL_ACTOR + secret_id.canonical)


def local_actor(user: Address, secret_id: SecretId) -> Address:
    return actor_address(user, local_salt(secret_id))


@opcode(2)
@immutable
class DeployActor(Extension):
    """Sent again for the same salt, it replaces the manifest, which may only shrink."""

    salt: Digest
    secrets: tuple[SecretId, ...]


@immutable
class Attestation:
    """An attestor's statement that a runner is in an enclave. `measurement` is recorded and not interpreted."""

    chain_id: U64
    runner: Address
    measurement: Digest
    valid_until_ms: U64
    attestor: PublicKey

    def signing_bytes(self) -> bytes:
        return encode(self, prefix=tags.TEE_ATTESTATION)


@opcode(60)
@immutable
class TrustAttestor(Extension):
    key: PublicKey
    trusted: bool


@opcode(61)
@immutable
class SubmitAttestation(Extension):
    attestation: Attestation
    signature: bytes
