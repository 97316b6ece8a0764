"""The bodies of the requests that put a volume back on a ledger which has lost it."""

from cbfs.chain.requests import AddedObject
from cbfs.immutable import immutable


@immutable
class RecoveredObjects:
    """The volume takes commits again after the page that `is_last`."""

    objects: tuple[AddedObject, ...]
    is_last: bool
