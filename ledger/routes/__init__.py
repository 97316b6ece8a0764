"""The ledger's routes. A mutation goes through the log; a query only reads."""

from cbfs.errors import NotFoundError
from ledger.calls import ROUTES, Route
from ledger.routes import custody, forks, jobs, secrets, storage

__all__ = ["custody", "find_route", "forks", "jobs", "secrets", "storage"]


def find_route(method: str, path: str) -> Route:
    for candidate in ROUTES:
        if candidate.method == method and candidate.pattern.fullmatch(path):
            return candidate
    raise NotFoundError("the ledger has no such route")
