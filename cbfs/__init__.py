"""The CBFS library: start with `cbfs.connect()`. The names here are its public interface, loaded when first used."""

from cbfs import moved  # noqa: F401
from cbfs.errors import (
    AuthError,
    CapacityError,
    CbfsError,
    ConflictError,
    IntegrityError,
    InvalidError,
    NotFoundError,
    UnavailableError,
    UncommittedChangesWarning,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from cbfs.api.blocking import (
        BlockingClient,
        BlockingForks,
        BlockingHistory,
        BlockingReview,
        BlockingRunner,
        BlockingSecrets,
        BlockingVolume,
        blocking,
    )
    from cbfs.api.connect import connect, connect_async, open_runner, open_runner_async
    from cbfs.chain.secrets.records import OwnCommittee, Policy
    from cbfs.forks.forks import Fork, Forks
    from cbfs.forks.results import Conflict, MergeConflictError, MergeResult
    from cbfs.history.changes import PathChange
    from cbfs.history.history import History, Undone
    from cbfs.history.log import LogEntry
    from cbfs.ids import Address
    from cbfs.jobs.runner import JobFailed, Response, Runner, SecretsNotApplicableHere, SecretsNotDeclaredInManifest
    from cbfs.objects.erasure import Erasure
    from cbfs.review.review import Review
    from cbfs.secrets.client import Secrets
    from cbfs.volume.authorship import Action
    from cbfs.volume.client import Client
    from cbfs.volume.file_objects import AsyncFile
    from cbfs.volume.volume import Committed, Entry, Volume

_MODULES = {
    "api.blocking": (
        "BlockingClient BlockingForks BlockingHistory BlockingReview "
        "BlockingRunner BlockingSecrets BlockingVolume blocking"
    ),
    "api.connect": "connect connect_async open_runner open_runner_async",
    "chain.secrets.records": "OwnCommittee Policy",
    "forks.forks": "Fork Forks",
    "forks.results": "Conflict MergeConflictError MergeResult",
    "history.changes": "PathChange",
    "history.history": "History Undone",
    "history.log": "LogEntry",
    "ids": "Address",
    "jobs.runner": "JobFailed Response Runner SecretsNotApplicableHere SecretsNotDeclaredInManifest",
    "objects.erasure": "Erasure",
    "review.review": "Review",
    "secrets.client": "Secrets",
    "volume.authorship": "Action",
    "volume.client": "Client",
    "volume.file_objects": "AsyncFile",
    "volume.volume": "Committed Entry Volume",
}

__all__ = [
    "Action",
    "Address",
    "AsyncFile",
    "AuthError",
    "BlockingClient",
    "BlockingForks",
    "BlockingHistory",
    "BlockingReview",
    "BlockingRunner",
    "BlockingSecrets",
    "BlockingVolume",
    "CapacityError",
    "CbfsError",
    "Client",
    "Committed",
    "Conflict",
    "ConflictError",
    "Entry",
    "Erasure",
    "Fork",
    "Forks",
    "History",
    "IntegrityError",
    "InvalidError",
    "JobFailed",
    "LogEntry",
    "MergeConflictError",
    "MergeResult",
    "NotFoundError",
    "OwnCommittee",
    "PathChange",
    "Policy",
    "Response",
    "Review",
    "Runner",
    "Secrets",
    "SecretsNotApplicableHere",
    "SecretsNotDeclaredInManifest",
    "UnavailableError",
    "UncommittedChangesWarning",
    "Undone",
    "Volume",
    "blocking",
    "connect",
    "connect_async",
    "open_runner",
    "open_runner_async",
]

if not TYPE_CHECKING:
    # Hidden from type checkers, which would otherwise accept any misspelt name.
    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names.split():
                return getattr(__import__(f"cbfs.{module}", fromlist=[name]), name)
        raise AttributeError(f"module 'cbfs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
