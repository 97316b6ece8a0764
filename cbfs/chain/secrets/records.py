"""Secrets and their versions. The ledger has a key's hash, and its name only sealed for the owner."""

import enum

from cbfs.chain.instructions import Extension, opcode
from cbfs.chain.secrets.committees import ProxyId, Scope
from cbfs.codec import U8, U64
from cbfs.crypto.threshold.envelope import SecretId, WrappedDek
from cbfs.ids import Address, Digest
from cbfs.immutable import immutable
from cbfs.objects.placement import StoredObject


@immutable
class Policy:
    """With no actor list, a secret is open to its owner's actors alone. With no host list, it may go anywhere."""

    actors: tuple[Address, ...] | None = None
    tee_required: bool = False
    hosts: tuple[str, ...] | None = None

    def allows(self, actor: Address, actor_owner: Address | None, secret_owner: Address) -> bool:
        return actor_owner == secret_owner if self.actors is None else actor in self.actors


@immutable
class Secret:
    """It outlives its last version, so that no version number, and hence no identity, is used twice."""

    secret_id: SecretId
    label: bytes
    policy: Policy
    latest_version: U64
    active_versions: tuple[U64, ...]
    created_at_ms: U64
    updated_at_ms: U64


@immutable
class Ciphertext:
    """`payload` is an object of the owner's payload volume, sent at or after the height `uploaded_since`."""

    wrap_epoch: U64
    wrapped_dek: WrappedDek
    payload: StoredObject
    uploaded_since: U64


class VersionState(enum.IntEnum):
    ACTIVE = 0
    PENDING = 1
    DELETED = 2


@immutable
class SecretVersion:
    """Only an active one has a ciphertext. A deleted one keeps `wrap_epoch`, by which evidence is judged."""

    version: U64
    state: VersionState
    scope: Scope
    wrap_epoch: U64 | None
    ciphertext: Ciphertext | None
    created_at_ms: U64


@immutable
class OwnCommittee:
    """Asks for a release key that serves one version alone."""

    threshold: U8
    size: U8
    preferred: tuple[ProxyId, ...] = ()


@opcode(68)
@immutable
class SetSecret(Extension):
    """`version` must be the next, since the ciphertext is bound to it. A policy of None keeps the present one."""

    key_hash: Digest
    version: U64
    label: bytes
    policy: Policy | None
    content: Ciphertext | OwnCommittee


@opcode(69)
@immutable
class UpdateSecretPolicy(Extension):
    key_hash: Digest
    policy: Policy


@opcode(70)
@immutable
class DeleteSecretVersion(Extension):
    key_hash: Digest
    version: U64


@opcode(71)
@immutable
class DeleteSecret(Extension):
    key_hash: Digest


@opcode(78)
@immutable
class FinalizeSecretVersion(Extension):
    key_hash: Digest
    version: U64
    ciphertext: Ciphertext
