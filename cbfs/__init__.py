"""The CBFS library. The names here are its public interface; they are loaded when first used."""

from cbfs.errors import (
    AuthError,
    CapacityError,
    CbfsError,
    ConflictError,
    IntegrityError,
    InvalidError,
    NotFoundError,
    UnavailableError,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from cbfs.history.history import History
    from cbfs.objects.erasure import Erasure
    from cbfs.volume.blocking import BlockingClient, BlockingVolume, blocking
    from cbfs.volume.client import Client
    from cbfs.volume.volume import Committed, Entry, Volume

_MODULES = {
    "History": "history.history",
    "Erasure": "objects.erasure",
    "BlockingClient": "volume.blocking",
    "BlockingVolume": "volume.blocking",
    "blocking": "volume.blocking",
    "Client": "volume.client",
    "Committed": "volume.volume",
    "Entry": "volume.volume",
    "Volume": "volume.volume",
}

__all__ = [
    "AuthError",
    "BlockingClient",
    "BlockingVolume",
    "CapacityError",
    "CbfsError",
    "Client",
    "Committed",
    "ConflictError",
    "Entry",
    "Erasure",
    "History",
    "IntegrityError",
    "InvalidError",
    "NotFoundError",
    "UnavailableError",
    "Volume",
    "blocking",
]


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'cbfs' has no attribute {name!r}")
    return getattr(__import__(f"cbfs.{_MODULES[name]}", fromlist=[name]), name)
