"""Getting values from this machine's agent: for a command, with no event loop."""

from collections.abc import Sequence

from cbfs.errors import CbfsError, from_code
from cbfs.home.layout import Home
from cbfs.local.messages import Message


def start_proxies(home: Home) -> None:
    """The embedded cluster starts them a moment after itself. This waits for them, and makes them the first time."""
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
    """Of those that can be released."""
    answers = home.key_agent.call("release", known=dict.fromkeys(names, 0))
    return {name: bytes.fromhex(answer["value"]) for name, answer in answers.items() if "value" in answer}
