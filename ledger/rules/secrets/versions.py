"""The tables of secrets and of their versions."""

from dataclasses import replace

from cbfs.chain.secrets.committees import SecretScope
from cbfs.chain.secrets.records import Secret, SecretVersion
from cbfs.crypto.threshold.envelope import SecretId
from cbfs.database import Table, ordinal
from ledger.context import Context

SECRETS = Table[Secret]("cbss:secret", Secret)
VERSIONS = Table[SecretVersion]("cbss:secret-version", SecretVersion)


def find(context: Context, secret_id: SecretId, version: int) -> SecretVersion | None:
    return VERSIONS.get(context.state, secret_id.canonical + ordinal(version))


def save(context: Context, secret_id: SecretId, version: SecretVersion) -> None:
    VERSIONS.put(context.state, secret_id.canonical + ordinal(version.version), version)


def erase_pending(context: Context, scope: SecretScope) -> None:
    """Deletes a version whose key was never generated. Nothing was signed for its number, so that can be reused."""
    canonical = SecretId(scope.account, scope.key_hash).canonical
    VERSIONS.delete(context.state, canonical + ordinal(scope.version))
    if (secret := SECRETS.get(context.state, canonical)) and secret.latest_version == scope.version:
        SECRETS.put(context.state, canonical, replace(secret, latest_version=scope.version - 1))
