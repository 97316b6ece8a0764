"""The library's first import path. These names are also in `cbfs`."""

from cbfs.api.blocking import BlockingRunner
from cbfs.api.connect import connect, connect_async, open_runner, open_runner_async
from cbfs.jobs.runner import JobFailed, Response, Runner, SecretsNotApplicableHere, SecretsNotDeclaredInManifest

__all__ = [
    "BlockingRunner",
    "JobFailed",
    "Response",
    "Runner",
    "SecretsNotApplicableHere",
    "SecretsNotDeclaredInManifest",
    "connect",
    "connect_async",
    "open_runner",
    "open_runner_async",
]
