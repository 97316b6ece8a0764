"""Publishing all that this machine holds for a volume, and having its mounts show the result.

A `volume` here may be `VOLUME@FORK`. A fork and its parent are separate for all of this.
"""

import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from appliance.mounts import registry
from appliance.mounts.registry import MountRecord
from appliance.processes.clients import run_with_client
from appliance.processes.startup import Say, command_lock
from cbfs.errors import CbfsError
from cbfs.home.layout import Home
from cbfs.local.messages import Message
from cbfs.text import counted
from mount.cache.directory import CacheDirectory
from mount.settings import CacheSettings

if TYPE_CHECKING:
    from cbfs.volume.client import Client
    from cbfs.volume.importer import Importer

_GRACE = 30
_NOTIFY_TIMEOUT = 10.0
_MEASURE_TIMEOUT = 1.0

_left_here: dict[Path, int] = {}
"""What is left of each cache that this process is publishing, for the thread that draws the progress."""


def answer_timeout(timeout: float | None) -> float | None:
    """How long to wait for a mount's answer to a call that it will itself end at `timeout`."""
    return None if timeout is None else timeout + _GRACE


def publish_unmounted(home: Home, settings: CacheSettings, timeout: float | None, message: str, say: Say) -> Message:
    from mount.unmounted import publish_cache

    note_left = partial(_left_here.__setitem__, settings.directory)
    try:
        head = run_with_client(home, lambda client: publish_cache(client, settings, timeout, message, note_left))
        return report_warnings(head, say)
    finally:
        _left_here.pop(settings.directory, None)


def left_to_upload(home: Home, volume: str | None) -> int:
    """The bytes that this machine has yet to send, of one volume or of all."""
    left = 0
    for name, _, cache in registry.unsent_caches(home):
        if volume in (None, name):
            left += _left_here.get(cache.path, cache.spool_bytes())
    for record in registry.records(home):
        if volume in (None, record.volume) and record.is_live():
            left += record.daemon.call("transfer", _MEASURE_TIMEOUT)["upload_left_bytes"]
    return left


def warn_of_degraded_objects(count: int, say: Say) -> None:
    if count:
        say(f"Warning: {counted(count, 'object')} missed a relay (down, slow or full); run `cbfs verify --repair`.")


def report_warnings(head: Message, say: Say) -> Message:
    """Prints the warnings in a mount's answer to a commit, and returns the rest of it."""
    warn_of_degraded_objects(head.pop("thin_objects", 0), say)
    return head


def stage(home: Home, volume: str, action: "Callable[[Importer], None]", progress: Callable[[int], None]) -> None:
    from mount import unmounted

    async def run(client: "Client") -> None:
        await client.head(volume)
        await unmounted.stage(client, registry.staging(home, volume), action, progress)

    with command_lock(home, f"staging-{volume}"):
        run_with_client(home, run)


def publish_staged(home: Home, volume: str, timeout: float | None, message: str, say: Say) -> Message | None:
    settings = registry.staging(home, volume)
    cache = CacheDirectory(settings.directory)
    with command_lock(home, f"staging-{volume}"):
        if not cache.has_unsent():
            return None
        head = publish_unmounted(home, settings, timeout, message, say)
        cache.clear()
        return head


def live_mounts(home: Home, volume: str, *, with_forks: bool = False) -> list[MountRecord]:
    own = (each for each in registry.records(home) if volume in (each.volume, with_forks and each.volume_name))
    return [record for record in own if record.is_live()]


def commit_everything(home: Home, volume: str, timeout: float | None, message: str, say: Say) -> Message | None:
    """Commits staged puts, dead mounts' caches and live mounts. One that fails does not stop the others."""
    dead = [record for record in registry.records(home) if record.volume == volume and not record.is_live()]
    live = [record for record in live_mounts(home, volume) if not (record.read_only or record.write_only)]
    if any(record.write_only for record in live_mounts(home, volume)):
        say("Warning: a write-only attachment is left out, and is sent when its command ends.")
    head, failure = None, None

    def attempt(publish: Callable[[str], Message | None], *, is_last: bool) -> None:
        nonlocal head, failure
        try:
            head = publish(message if is_last else "") or head
        except CbfsError as error:
            failure = failure or error

    for record in dead:
        if record.cache.has_unsent():
            attempt(partial(_publish_dead, record, timeout, say), is_last=False)
        record.forget_if_unused()
    attempt(lambda text: publish_staged(home, volume, timeout, text, say), is_last=not live)
    for record in live:
        attempt(partial(_commit_live, record, timeout, say), is_last=record is live[-1])
    if failure:
        raise failure
    return head


def _publish_dead(record: MountRecord, timeout: float | None, say: Say, message: str) -> Message:
    with command_lock(record.home, "mounting"):
        if record.is_live():
            return _commit_live(record, timeout, say, message)
        head = publish_unmounted(record.home, record.settings().cache, timeout, message, say)
        if record.attachment:
            # No later mount would use a job's cache again.
            shutil.rmtree(record.cache_dir, ignore_errors=True)
        return head


def _commit_live(record: MountRecord, timeout: float | None, say: Say, message: str) -> Message:
    from mount.kernel.mountpoint import write_back_mappings

    write_back_mappings(Path(record.path))
    return report_warnings(record.daemon.call("commit", answer_timeout(timeout), timeout=timeout, message=message), say)


def sync_mounts(home: Home, volume: str) -> None:
    """Makes the volume's mounts sync now, without waiting for their interval."""
    for record in live_mounts(home, volume):
        if record.at_commit is None:
            with suppress(CbfsError):
                record.daemon.call("pull", _NOTIFY_TIMEOUT + 1, timeout=_NOTIFY_TIMEOUT)


def show_in_mounts(home: Home, volume: str, say: Say) -> None:
    """As `sync_mounts`, but it waits for as long as a mount makes progress, and warns of one that is left behind."""
    for record in live_mounts(home, volume):
        if record.at_commit is None and not record.write_only:
            try:
                record.daemon.call("pull", None, timeout=None)
            except CbfsError as error:
                say(f"Warning: the mount at {record.path} does not show this yet; `cbfs pull` waits for it. ({error})")


def note_full_redundancy(home: Home, volume: str) -> None:
    """Clears the mounts' warnings about shards."""
    for record in live_mounts(home, volume, with_forks=True):
        with suppress(CbfsError):
            record.daemon.call("verified", _NOTIFY_TIMEOUT)
