"""Getting the values of secrets from this machine's key agent, with no event loop."""

from collections.abc import Sequence
from contextlib import suppress

from cbfs.errors import CbfsError, from_code
from cbfs.home.layout import Home
from cbfs.local.daemon import Daemon
from cbfs.local.messages import Message

_REFRESH_TIMEOUT = 10.0


def start_proxies(home: Home) -> None:
    """Waits for the embedded cluster's proxies, which start a moment after it does. The first call creates them."""
    if home.has_embedded_cluster:
        home.embedded_cluster.call("start_proxies", 120)


def error_in(answer: Message) -> CbfsError | None:
    return from_code(answer["error"], answer["message"]) if "error" in answer else None


def _raise_any(answers: Message) -> None:
    if errors := list(filter(None, map(error_in, answers.values()))):
        raise errors[0]


def check(home: Home, names: Sequence[str]) -> None:
    """Raises unless each key exists and this machine may have it."""
    _raise_any(home.key_agent.call("release", known=dict.fromkeys(names, 0), check_only=True))


def release(home: Home, names: Sequence[str]) -> dict[str, bytes]:
    answers = home.key_agent.call("release", known=dict.fromkeys(names, 0), all_or_none=True)
    _raise_any(answers)
    return {name: bytes.fromhex(answers[name]["value"]) for name in names}


def current_values(home: Home, names: Sequence[str]) -> dict[str, bytes]:
    """A secret that cannot be released is left out."""
    answers = home.key_agent.call("release", known=dict.fromkeys(names, 0))
    return {name: bytes.fromhex(answer["value"]) for name, answer in answers.items() if "value" in answer}


def refresh_secrets(home: Home) -> None:
    """Has every mount check its secrets now, as it would by itself within a minute."""
    for socket in home.run.glob("mount-*.sock"):
        with suppress(CbfsError):
            Daemon("a mount", socket).call("secrets", _REFRESH_TIMEOUT)
