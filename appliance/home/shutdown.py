"""Stopping everything under one home."""

from contextlib import suppress
from pathlib import Path

from appliance.mounts import mounting, publishing, registry
from appliance.processes import preloader, startup
from appliance.processes.startup import Say
from cbfs.errors import CbfsError
from cbfs.home.layout import Home
from cbfs.text import printable


def take_down(home: Home, timeout: float | None, *, force: bool, say: Say) -> None:
    """A mount that stays, because it is busy, keeps the cluster up. Unsent changes do not: they are on disk."""
    if not home.run.exists():
        say("Nothing is running.")
        return
    failures = []
    # The deepest go first, since one mount may lie inside another.
    for record in reversed(registry.records(home)):
        if record.is_live() or mounting.is_dead_mount(home, Path(record.path)):
            try:
                mounting.unmount(home, Path(record.path), timeout, force=force, say=say)
                say(f"Unmounted {printable(record.path)}.")
            except CbfsError as error:
                failures.append(error)
    for volume in [] if failures else sorted({volume for volume, _, _ in registry.unsent_caches(home)}):
        try:
            startup.ensure_up(home, say)
            publishing.commit_everything(home, volume, timeout, "", say)
        except CbfsError as error:
            failures.append(error)
    if not any(record.is_live() for record in registry.records(home)):
        # A key agent that is merely restarted leaves its jobs open, so that their mounts can go on.
        with suppress(CbfsError):
            home.key_agent.call("call_off_jobs", reason="`cbfs down` took its mounts away")
        with startup.command_lock(home):
            preloader.stop(home)
            stopped = [startup.stop(home, daemon) for daemon in ("agent", "cluster")]
        what = "the embedded cluster and the key agent" if home.has_embedded_cluster else "the key agent"
        say(f"Stopped {what}." if any(stopped) else "Nothing is running.")
    for failure in failures[:-1]:
        say(f"cbfs: {failure}")
    if failures:
        raise failures[-1]
