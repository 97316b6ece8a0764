"""An owner's instructions: setting a secret, changing its policy, and deleting it."""

from dataclasses import replace

from cbfs.chain.secrets.committees import AccountScope, SecretScope
from cbfs.chain.secrets.records import (
    Ciphertext,
    DeleteSecret,
    DeleteSecretVersion,
    FinalizeSecretVersion,
    OwnCommittee,
    Policy,
    Secret,
    SecretVersion,
    SetSecret,
    UpdateSecretPolicy,
    VersionState,
)
from cbfs.codec import U64, encode
from cbfs.crypto.threshold import ibe
from cbfs.crypto.threshold.envelope import SecretId, base_aad
from cbfs.database import Table
from cbfs.errors import CapacityError, ConflictError, InvalidError, NotFoundError
from cbfs.ids import Address, Digest
from ledger.context import Context
from ledger.rules import events
from ledger.rules.secrets import ceremonies, keys, payloads, proxies, rotation, versions
from ledger.rules.secrets.versions import SECRETS

_LIVE_COUNTS = Table[int]("cbss:secret-count", U64)
_MAX_LABEL_SIZE = 256
_MAX_HOST_LENGTH = 260
_ONE_VERSION, _WHOLE_SECRET = b"\0", b"\1"


def _emit(context: Context, topic: str, secret: Secret, version: int, detail: bytes = b"") -> None:
    events.emit(context, f"cbss.secret.{topic}", secret.secret_id.canonical + encode(version, U64) + detail)


def _existing(context: Context, owner: Address, key_hash: Digest) -> Secret:
    if (secret := SECRETS.get(context.state, owner + key_hash)) is None:
        raise NotFoundError("there is no such secret")
    return secret


def _save(context: Context, secret: Secret) -> None:
    owner, key = secret.secret_id.account, secret.secret_id.canonical
    old, parameters = SECRETS.get(context.state, key), context.parameters
    gained = bool(secret.active_versions) - bool(old and old.active_versions)
    count = (_LIVE_COUNTS.get(context.state, owner) or 0) + gained
    if count > parameters.max_secrets_per_account:
        raise CapacityError(f"an account may have {parameters.max_secrets_per_account} secrets")
    if len(secret.active_versions) > parameters.max_versions_per_secret:
        raise CapacityError(
            f"a secret may have {parameters.max_versions_per_secret} versions; `cbfs secrets delete-version` frees one"
        )
    _LIVE_COUNTS.put(context.state, owner, count)
    SECRETS.put(context.state, key, replace(secret, updated_at_ms=context.time_ms))


def _checked(context: Context, policy: Policy) -> Policy:
    most = context.parameters.max_acl_actors
    if max(len(policy.actors or ()), len(policy.hosts or ())) > most:
        raise CapacityError(f"a policy may name {most} actors and {most} hosts")
    if any(len(host) > _MAX_HOST_LENGTH for host in policy.hosts or ()):
        raise InvalidError("a host's name is too long")
    return policy


def _activate(context: Context, secret: Secret, version: SecretVersion, ciphertext: Ciphertext) -> None:
    if (key := keys.find(context, version.scope)) is None:
        raise NotFoundError("the release key has not been generated yet")
    if ciphertext.wrap_epoch != key.committee.epoch:
        raise ConflictError(f"the release key has moved on to epoch {key.committee.epoch}; wrap the value again")
    ibe.check_envelope(ciphertext.wrapped_dek, base_aad(secret.secret_id, version.version, ciphertext.wrap_epoch))
    payloads.keep(context, secret.secret_id.account, ciphertext)
    active = replace(version, state=VersionState.ACTIVE, wrap_epoch=ciphertext.wrap_epoch, ciphertext=ciphertext)
    versions.save(context, secret.secret_id, active)
    _save(context, replace(secret, active_versions=tuple(sorted({*secret.active_versions, version.version}))))
    _emit(context, "created", secret, version.version)


def set_secret(context: Context, sender: Address, request: SetSecret) -> None:
    secret_id, now, content = SecretId(sender, request.key_hash), context.time_ms, request.content
    old = SECRETS.get(context.state, secret_id.canonical) or Secret(secret_id, b"", Policy(), 0, (), now, now)
    if request.version != old.latest_version + 1:
        raise ConflictError(f"the secret's next version is {old.latest_version + 1}")
    if len(request.label) > _MAX_LABEL_SIZE:
        raise InvalidError("the secret's label is too long")
    policy = _checked(context, request.policy or old.policy)
    secret = replace(old, label=request.label, policy=policy, latest_version=request.version)
    pending = SecretVersion(request.version, VersionState.PENDING, AccountScope(sender), None, None, now)
    if not isinstance(content, OwnCommittee):
        _activate(context, secret, pending, content)
        return
    proxies.check_chosen(context, content.preferred)
    members = proxies.fill(context, content.preferred, content.size)
    scope = SecretScope(sender, request.key_hash, request.version)
    ceremonies.begin(context, sender, scope, content.threshold, members, content.size, context.parameters.dkg_bond)
    if len(members) != content.size:
        raise InvalidError(f"a committee of {content.size} cannot be made from {len(members)} proxies")
    versions.save(context, secret_id, replace(pending, scope=scope))
    _save(context, secret)


def finalize(context: Context, sender: Address, request: FinalizeSecretVersion) -> None:
    secret = _existing(context, sender, request.key_hash)
    version = versions.find(context, secret.secret_id, request.version)
    if version is None or version.state is not VersionState.PENDING:
        raise NotFoundError(f"version {request.version} is not waiting for its value")
    _activate(context, secret, version, request.ciphertext)


def update_policy(context: Context, sender: Address, request: UpdateSecretPolicy) -> None:
    """The policy applies to every version, or an actor that has lost access could ask for an older one."""
    secret = _existing(context, sender, request.key_hash)
    if not secret.active_versions:
        raise NotFoundError("the secret has been deleted")
    _save(context, replace(secret, policy=_checked(context, request.policy)))
    _emit(context, "policy_updated", secret, secret.active_versions[-1])


def _erase_version(context: Context, secret: Secret, version: SecretVersion, reason: bytes) -> None:
    owner = secret.secret_id.account
    if version.ciphertext:
        payloads.release(context, owner, version.ciphertext)
    if isinstance(version.scope, SecretScope):
        if ceremony := ceremonies.find(context, version.scope):
            rotation.abandon(context, ceremony, owner)
        keys.drop(context, version.scope)
    versions.save(context, secret.secret_id, replace(version, state=VersionState.DELETED, ciphertext=None))
    _emit(context, "deleted", secret, version.version, reason)


def _keep_only(context: Context, secret: Secret, left: tuple[int, ...]) -> None:
    _save(context, replace(secret, active_versions=left, policy=secret.policy if left else Policy()))


def delete_version(context: Context, sender: Address, request: DeleteSecretVersion) -> None:
    secret = _existing(context, sender, request.key_hash)
    version = versions.find(context, secret.secret_id, request.version)
    if version is None or version.state is VersionState.DELETED:
        raise NotFoundError(f"version {request.version} {'has been deleted' if version else 'does not exist'}")
    _erase_version(context, secret, version, _ONE_VERSION)
    _keep_only(context, secret, tuple(each for each in secret.active_versions if each != version.version))


def delete_secret(context: Context, sender: Address, request: DeleteSecret) -> None:
    secret = _existing(context, sender, request.key_hash)
    stored = versions.VERSIONS.scan(context.state, secret.secret_id.canonical)
    left = [version for _, version in stored if version.state is not VersionState.DELETED]
    if not left:
        raise NotFoundError("the secret has been deleted")
    for version in left:
        _erase_version(context, secret, version, _WHOLE_SECRET)
    _keep_only(context, secret, ())
