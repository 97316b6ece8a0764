"""Release keys, and the record of which shares may be erased."""

from cbfs.chain.secrets.committees import AccountScope, CeremonyId, ReleaseKey, Scope, SecretScope, scope_key
from cbfs.database import Table
from cbfs.ids import EMPTY_ROOT, Address
from ledger.context import Context
from ledger.rules.secrets.proxies import SERVES

_KEYS = Table[ReleaseKey]("cbss:release-key", ReleaseKey)
SPENT = Table[bool]("cbss:spent", bool)
"""Ceremonies whose shares are retired: they will never be used again, so proxies may erase them."""
_ACCOUNT_PREFIX_SIZE = 4 + Address.SIZE


def find(context: Context, scope: Scope) -> ReleaseKey | None:
    return _KEYS.get(context.state, scope_key(scope))


def of_account(context: Context, account: Address) -> tuple[ReleaseKey, ...]:
    examples = (AccountScope(account), SecretScope(account, EMPTY_ROOT, 0))
    prefixes = (scope_key(scope)[:_ACCOUNT_PREFIX_SIZE] for scope in examples)
    return tuple(key for prefix in prefixes for _, key in _KEYS.scan(context.state, prefix))


def retire_shares(context: Context, ceremony_id: CeremonyId) -> None:
    SPENT.put(context.state, ceremony_id, True)


def are_shares_retired(context: Context, ceremony_id: CeremonyId) -> bool:
    return bool(SPENT.get(context.state, ceremony_id))


def drop(context: Context, scope: Scope) -> None:
    if key := find(context, scope):
        retire_shares(context, key.committee.ceremony_id)
        for member in key.committee.members:
            SERVES.delete(context.state, member + scope_key(scope))
        _KEYS.delete(context.state, scope_key(scope))


def install(context: Context, key: ReleaseKey) -> None:
    drop(context, key.scope)
    _KEYS.put(context.state, scope_key(key.scope), key)
    for member in key.committee.members:
        SERVES.put(context.state, member + scope_key(key.scope), key.scope)
