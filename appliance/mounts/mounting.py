"""Mounting and unmounting."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from appliance.mounts import registry
from appliance.mounts.publishing import answer_timeout, publish_unmounted, report_warnings
from appliance.mounts.registry import MountRecord
from appliance.processes.launch import Launch
from appliance.processes.startup import Say, command_lock, ensure_up
from cbfs.chain.names import describe_head
from cbfs.errors import CbfsError, ConflictError, InvalidError, NotFoundError, UnavailableError
from cbfs.home import secret_access
from cbfs.home.layout import Home
from cbfs.local.messages import Message
from cbfs.processes import is_switched_on
from cbfs.text import printable
from mount.kernel import mountpoint, remount

_EXIT_TIMEOUT = 30
_DYING_TIMEOUT = 1


def is_dead_mount(home: Home, path: Path) -> bool:
    if not mountpoint.is_attached(path):
        return False
    live = (record for record in registry.records(home) if record.path == str(path) and record.is_live())
    return not any(live) and mountpoint.is_disconnected(path)


def _choose_cache(wanted: MountRecord) -> MountRecord:
    """Prefers a cache with changes left to send, and then the one that this path had before."""
    home, known = wanted.home, registry.records(wanted.home)
    if wanted.cache_dir:
        owner = next((record for record in known if record.cache_dir == wanted.cache_dir), None)
        if owner and owner.is_live():
            raise ConflictError(
                f"the cache {printable(wanted.cache_dir)} is in use by the mount at {printable(owner.path)}"
            )
        if wanted.cache.has_unsent() and (wanted.read_only or (owner and owner.volume != wanted.volume)):
            raise ConflictError(
                f"the cache {printable(wanted.cache_dir)} holds unsent changes; run `cbfs commit` for its volume first"
            )
        return wanted
    dead = (record for record in known if record.volume == wanted.volume and not record.is_live())
    left = [record for record in dead if record.cache.has_unsent()]
    if left and not wanted.read_only:
        return replace(wanted, cache_dir=min(left, key=lambda record: record.path != wanted.path).cache_dir)
    kind = "history" if wanted.at_commit is not None else "mount"
    paths = (registry.cache_path(home, wanted.volume, f"{kind}-{slot}") for slot in count(1))
    slots = (replace(wanted, cache_dir=str(path)) for path in paths)
    return next(
        slot
        for slot in slots
        if not slot.is_live()
        and slot.cache.is_free(_DYING_TIMEOUT)
        and not (wanted.read_only and slot.cache.has_unsent())
    )


def _check_secrets(wanted: MountRecord, say: Say) -> None:
    """A key that is refused stops the mount. An outage does not, since other files do not need it."""
    ensure_up(wanted.home, say)
    with suppress(UnavailableError):
        secret_access.start_proxies(wanted.home)
        secret_access.check(wanted.home, wanted.secrets)


def _check_places(home: Home, path: Path, caches: Sequence[Path]) -> None:
    for inner in (home.path, *caches):
        if inner.is_relative_to(path) or any(map(mountpoint.is_attached, inner.parents)):
            raise InvalidError(f"{printable(inner)} would be inside a cbfs mount; choose another place")


def prepare(home: Home, path: Path) -> bool:
    """Returns whether a dead mount is there. It stays until the new one takes its place, and so refuses writes."""
    _check_places(home, path, ())
    if is_dead_mount(home, path):
        return True
    mountpoint.prepare(path)
    return False


def mount(
    wanted: MountRecord, say: Say, *, foreground: Callable[[MountRecord, Callable[[], None]], None] | None = None
) -> None:
    """An empty `cache_dir` is chosen here. `foreground` runs the daemon in this process, and says when it is ready."""
    home, path = wanted.home, Path(wanted.path)
    preload = is_switched_on("CBFS_PRELOAD")
    # The worker reads this one, and could not report a wrong value.
    is_switched_on("CBFS_CACHE_SHARING")
    mountpoint.check_fuse(wanted.allow_other)
    caches = [Path(wanted.cache_dir)] if wanted.cache_dir else []
    _check_places(home, path, caches)
    if wanted.secrets:
        _check_secrets(wanted, say)
    prepare(home, path)
    ensure_up(home, say)

    def ready() -> None:
        turn.close()
        if was_dead:
            say(f"Cleared the dead mount at {printable(path)}.")
        when = "" if record.at_commit is None else f", read-only, as it was at commit {record.at_commit}"
        say(f"Mounted {describe_head(record.volume)} at {printable(path)}{when}.")

    with ExitStack() as turn:
        turn.enter_context(command_lock(home, "mounting"))
        was_dead = prepare(home, path)
        record = _choose_cache(wanted)
        record.save()
        try:
            if foreground:
                foreground(record, ready)
            else:
                Launch(home, "mount", record.name, record.document(), preload=preload).wait()
                os.stat(path)
                ready()
                status = record.daemon.call("status", _EXIT_TIMEOUT)
                warnings = status["problem"], *status["damage"], *status["secret_warnings"], *status["about_jobs"]
                for warning in filter(None, warnings):
                    say(f"Warning: {warning}")
        except CbfsError:
            record.is_live(_DYING_TIMEOUT)
            raise
        finally:
            record.forget_if_unused()


def unmount(home: Home, path: Path, timeout: float | None, *, force: bool, say: Say) -> Message:
    """Exits cleanly only if nothing of this mount is left unsent."""
    here = [record for record in registry.records(home) if record.path == str(path)]
    live = next((record for record in here if record.is_live()), None)
    if live is None and not (is_dead_mount(home, path) or (here and not mountpoint.is_attached(path))):
        whose = " under this CBFS_HOME" if mountpoint.is_attached(path) else ""
        raise NotFoundError(f"{printable(path)} is not a cbfs mount{whose}; `cbfs status` lists those that are")
    if live is None:
        mountpoint.detach(path, lazily=True)
        _report_uncovered(path, say)
        head: Message = {}
        for record in here:
            if record.cache.has_unsent():
                ensure_up(home, say)
                head = publish_unmounted(home, record.settings().cache, timeout, "", say)
            record.forget_if_unused()
        return head
    # The mount is unmounted, with its changes kept, even if the cluster cannot be brought up.
    try:
        ensure_up(home, say)
    except CbfsError as error:
        say(f"Warning: {error}")
    try:
        return report_warnings(live.daemon.call("unmount", answer_timeout(timeout), timeout=timeout, force=force), say)
    finally:
        if not mountpoint.is_attached(path):
            live.is_live(_EXIT_TIMEOUT)
            live.forget_if_unused()
            _report_uncovered(path, say)


def _report_uncovered(path: Path, say: Say) -> None:
    remount.report_uncovered(path, lambda warning: say(f"Warning: {warning}"))
