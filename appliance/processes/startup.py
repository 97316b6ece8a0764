"""Bringing a home up on demand, making whatever it lacks, and taking it down again."""

import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from appliance.processes.clients import run_with_client
from cbfs import locks
from cbfs.errors import CbfsError, ConflictError, InvalidError, UnavailableError
from cbfs.home.credentials import find_passphrase
from cbfs.home.layout import DEFAULT_VOLUME, Home, read_document, write_document
from cbfs.local.daemon import Daemon
from cbfs.local.idle_timeout import IdleTimeout, context_switches, first_child
from cbfs.local.messages import Message, NotRunningError
from cbfs.quantities import parse_duration
from cbfs.text import printable

if TYPE_CHECKING:
    from cbfs.volume.client import Client

Say = Callable[[str], None]

_COMMAND_LOCK_TIMEOUT = 330
_RESTART_TIMEOUT = 20
_STOP_TIMEOUT = 30
"""These are idle timeouts: each is how long the other process may go without running at all."""

_MAX_RESTART_OR_STOP = 600
_POLL_INTERVAL = 0.05


def say_on_stderr(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def command_lock(home: Home, name: str = "startup") -> Iterator[None]:
    """Lets one command at a time start or stop things."""
    home.prepare()
    lock = home.lock(name)
    idle = IdleTimeout(lambda: context_switches(locks.holder_of(lock)), _COMMAND_LOCK_TIMEOUT)
    while (descriptor := locks.acquire(lock, _POLL_INTERVAL)) is None:
        if idle.has_expired():
            other = f"another cbfs command (process {locks.holder_of(lock)})"
            raise UnavailableError(f"{other} has been starting or stopping things for too long")
    try:
        yield
    finally:
        os.close(descriptor)


def ensure_up(home: Home, say: Say = say_on_stderr) -> None:
    with command_lock(home):
        is_set_up = read_document(home.setup_file) is not None
        options = None if _is_serving(home, "agent") else _unlock(home, say, is_set_up)
        if options is None:
            _check_passphrase(home)
        _start(home, options, home.has_embedded_cluster and not _is_serving(home, "cluster"))
        if not is_set_up:
            _finish_setup(home, say)


def unlock_for_agent(home: Home, say: Say) -> Message:
    """Returns the start-up options for a key agent that runs in this process."""
    with command_lock(home):
        return _unlock(home, say, read_document(home.setup_file) is not None)


def claim_agent(home: Home) -> int:
    """Replaces any running key agent, and returns its lock. Once the new one listens, `ensure_up` does the rest."""
    with command_lock(home):
        stop(home, "agent")
        # Only a new home lacks the file, and no key agent can start before the embedded cluster has written it.
        _start(home, None, not home.connection_file.exists() and not _is_serving(home, "cluster"))
        descriptor = locks.acquire(home.lock("agent"), _STOP_TIMEOUT)
    if descriptor is None:
        raise ConflictError("another key agent is running; run `cbfs down` and try again")
    return descriptor


def _idle_timeout(daemon: Daemon, quiet: float) -> IdleTimeout:
    """Only the supervisor's current child counts as activity, so a daemon in a crash loop is not waited for."""
    supervisor, child = locks.holder_of(daemon.lock), 0

    def activity() -> object:
        nonlocal child
        child = child or first_child(supervisor)
        return context_switches(child or supervisor)

    return IdleTimeout(activity, quiet, _MAX_RESTART_OR_STOP)


def _is_serving(home: Home, role: str) -> bool:
    """A daemon that holds its lock but has no socket is being restarted by its supervisor, or is stopping."""
    daemon = home.daemon(role)
    idle = _idle_timeout(daemon, _RESTART_TIMEOUT)
    while daemon.is_running():
        try:
            daemon.call("ping", 0.2)
        except NotRunningError:
            if idle.has_expired():
                advice = f"see {printable(home.log(role))}, or run `cbfs down` and try again"
                raise UnavailableError(f"{daemon.name} keeps failing; {advice}") from None
            time.sleep(_POLL_INTERVAL)
            continue
        except UnavailableError:
            pass
        return True
    return False


def _start(home: Home, agent_options: Message | None, start_cluster: bool) -> None:
    if not agent_options and not start_cluster:
        return
    from appliance.processes.launch import Launch

    cluster = Launch(home, "cluster", "cluster", {}) if start_cluster and not _service_starts_cluster(home) else None
    # The key agent reads which chain it signs for from a file that the first start of the cluster writes.
    if cluster and not home.connection_file.exists():
        cluster.wait()
        cluster = None
    agent = Launch(home, "agent", "agent", agent_options) if agent_options else None
    for launch in (cluster, agent):
        if launch:
            launch.wait()


def _service_starts_cluster(home: Home) -> bool:
    """A cluster that a command started would end with that user's login, and before the mounts' last commits."""
    if locks.is_free(home.lock("agent-service")):
        return False
    try:
        home.key_agent.call("start_cluster", _COMMAND_LOCK_TIMEOUT)
    except (NotRunningError, InvalidError):
        # The service is starting, and has not yet replaced the previous key agent.
        return False
    return True


def _prompt() -> Callable[[str], str] | None:
    import getpass

    return getpass.getpass if sys.stdin and sys.stdin.isatty() and sys.stderr.isatty() else None


def _lifetime_ms(variable: str) -> int | None:
    text = os.environ.get(variable)
    return round(parse_duration(text, variable, least=1) * 1000) if text else None


def _unlock(home: Home, say: Say, is_set_up: bool) -> Message:
    from appliance.processes.passphrase_fingerprint import fingerprint
    from cbss_agent.sealing import unlock

    passphrase = find_passphrase()
    lifetimes = {
        "token_lifetime_ms": _lifetime_ms("CBFS_TOKEN_LIFETIME"),
        "delegation_lifetime_ms": _lifetime_ms("CBFS_DELEGATION_LIFETIME"),
    }
    if unlock.is_initialised(home.path):
        key = unlock.unlock(home.path, passphrase=passphrase, prompt=_prompt())
    elif is_set_up:
        raise CbfsError(f"the keys in {printable(home.path)} are missing; restore them from your backup")
    else:
        key, notice = unlock.create(home.path, passphrase=passphrase, prompt=_prompt())
        say(notice)
    return lifetimes | {
        "sealing_key": key.hex(),
        "create_keys": not is_set_up,
        "passphrase_fingerprint": fingerprint(passphrase) if passphrase else "",
    }


def _check_passphrase(home: Home) -> None:
    """A wrong passphrase is refused even though the running key agent would not need it."""
    passphrase = find_passphrase()
    if passphrase and not home.key_agent.call("check_passphrase", passphrase=passphrase)["matches"]:
        from cbss_agent.sealing import unlock

        if unlock.uses_passphrase(home.path):
            unlock.unlock(home.path, passphrase=passphrase, prompt=None)


def _finish_setup(home: Home, say: Say) -> None:
    from cbfs.chain.allowances import usual_reserve

    async def create_default_volume(client: "Client") -> None:
        await client.create(DEFAULT_VOLUME, reserve=await usual_reserve(client.ledger))

    account = home.key_agent.call("status")["account"]
    home.embedded_cluster.call("admit", account=account)
    with suppress(ConflictError):
        run_with_client(home, create_default_volume)
    write_document(home.setup_file, {"account": account})
    say(
        f"Made the wallet {account}, its delegation, an embedded cluster (a ledger, 6 relays and 5 proxies) "
        f"and the volume `{DEFAULT_VOLUME}`.\n"
        f"Back up {printable(home.path)}, after `cbfs down`: it holds the only keys and the only shards."
    )


def stop(home: Home, role: str) -> bool:
    """Returns whether it was running."""
    daemon = home.daemon(role)
    try:
        if not _is_serving(home, role):
            return False
    except UnavailableError:
        # Nothing listens, as when an upgrade has removed the modules from which the supervisor restarts its child.
        locks.signal_holder(daemon.lock, signal.SIGTERM)
    with suppress(UnavailableError):
        daemon.call("stop", _STOP_TIMEOUT)
    idle = _idle_timeout(daemon, _STOP_TIMEOUT)
    while not locks.is_free(daemon.lock, _POLL_INTERVAL):
        if idle.has_expired():
            raise UnavailableError(f"{daemon.name} did not stop; see {printable(home.log(role))}")
    return True
