"""The operating system's keyring, which may be absent, locked, forgetful or hung.

Every failure reads as "no answer". What that means is for the caller to decide.
"""

import contextlib
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from cbfs.local.idle_timeout import IdleTimeout, context_switches

if TYPE_CHECKING:
    from keyring.backend import KeyringBackend

SERVICE = "cbfs"
TIMEOUT_SECONDS = 4.0
"""How long the keyring's thread may be idle. It is not a total: loading backends takes longer on a busy machine."""

_MAX_WAIT = 60.0


def store(account: str, passphrase: str) -> bool:
    """Returns true only if the keyring gives the passphrase back afterwards."""

    def store_and_read_back(backend: "KeyringBackend") -> str | None:
        backend.set_password(SERVICE, account, passphrase)
        return passphrase if backend.get_password(SERVICE, account) == passphrase else None

    return _first_answer(store_and_read_back) is not None


def fetch(account: str) -> str | None:
    return _first_answer(lambda backend: backend.get_password(SERVICE, account))


def _first_answer(ask: Callable[["KeyringBackend"], str | None]) -> str | None:
    answers: list[str] = []

    def ask_each() -> None:
        # Backends are plug-ins, and raise whatever their own libraries do.
        with contextlib.suppress(Exception):
            for backend in _secure_backends():
                with contextlib.suppress(Exception):
                    if answer := ask(backend):
                        answers.append(answer)
                        return

    # A stuck call cannot be cancelled. Unlike a pool's worker, a daemon thread is not awaited at exit.
    thread = threading.Thread(target=ask_each, name="keyring", daemon=True)
    thread.start()
    idle = IdleTimeout(lambda: context_switches(thread.native_id or 0), TIMEOUT_SECONDS, _MAX_WAIT)
    while thread.is_alive() and not idle.has_expired():
        thread.join(TIMEOUT_SECONDS / 10)
    return answers[0] if answers else None


def _secure_backends() -> list["KeyringBackend"]:
    # The import is slow, and finding a backend already talks to D-Bus, so both come under the deadline.
    import keyring

    chosen = keyring.get_keyring()
    # A chain has a high priority whatever it holds, so its members are judged one by one.
    members = getattr(chosen, "backends", [chosen])
    # The library ranks the null, fail and plaintext backends below 1.
    return [backend for backend in members if backend.priority >= 1]
