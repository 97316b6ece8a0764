"""Switches a ledger to the next version of its rules, and converts the rows that need it."""

from collections.abc import Callable
from dataclasses import replace

from cbfs.errors import ConflictError, NewerVersionError
from ledger import rule_versions
from ledger.context import Context
from ledger.position import position, save_position
from ledger.rules import pruning, quotas

_CONVERSIONS: dict[int, tuple[Callable[[Context], None], ...]] = {
    rule_versions.BOUNDED: (quotas.exempt_existing_bytes, pruning.start)
}


def check_known(version: int) -> None:
    if version > rule_versions.NEWEST:
        raise NewerVersionError(
            f"the ledger has moved to version {version} of its rules, and this release has versions up to "
            f"{rule_versions.NEWEST}; upgrade cbfs on this server"
        )


def activate(context: Context, version: int) -> None:
    check_known(version)
    if version != context.rules + 1:
        raise ConflictError(f"the ledger is at version {context.rules} of its rules")
    save_position(context.state, replace(position(context.state), rules=version))
    for convert in _CONVERSIONS.get(version, ()):
        convert(replace(context, rules=version))
