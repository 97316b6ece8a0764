"""Limits on the description of an object, which the ledger keeps for each commit's head and each secret's value."""

from cbfs.errors import InvalidError
from cbfs.objects.placement import StoredObject
from ledger import rule_versions
from ledger.context import Context

_MAX_PATH_LENGTH = 64


def check_description(context: Context, stored: StoredObject) -> None:
    if not context.refuses_from(rule_versions.BOUNDED):
        return
    descriptor = stored.descriptor
    if len(descriptor.object_path.encode()) > _MAX_PATH_LENGTH:
        raise InvalidError(f"an object's path is at most {_MAX_PATH_LENGTH} bytes")
    if max(len(descriptor.shard_hashes), len(stored.holders)) > descriptor.erasure.total:
        raise InvalidError("an object has at most one hash and one holder for each of its shards")
