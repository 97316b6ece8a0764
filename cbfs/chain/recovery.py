"""The bodies of the requests that put a volume back on a ledger which has lost it."""

from dataclasses import dataclass

from cbfs.chain.requests import AddedObject


@dataclass(frozen=True, slots=True)
class RecoveredObjects:
    """The volume takes commits again after the page that `is_last`."""

    objects: tuple[AddedObject, ...]
    is_last: bool
