"""Creates a directory's sealing key once, and derives the same key on each later unlock.

`passphrase` is the value of CBFS_PASSPHRASE, where empty means unset. `prompt` asks on a terminal and
is None without one. Only `create` writes, and it never replaces a key.
"""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cbfs.durable import make_directory
from cbfs.errors import AuthError, ConflictError, IntegrityError, InvalidError, NotFoundError
from cbss_agent.sealing import generated, parameters
from cbss_agent.sealing.files import SUFFIX, SealingKey, list_directory
from cbss_agent.sealing.parameters import Method, Parameters, Salt

_LOCK_NAME = "sealing.lock"
_PROMPT_ATTEMPTS = 3


def is_initialised(directory: Path) -> bool:
    """Sealed files count even without the parameter file: that is damage to report, not a fresh start."""
    return any(name == parameters.FILE_NAME or name.endswith(SUFFIX) for name in list_directory(directory))


def uses_passphrase(directory: Path) -> bool:
    """True when the user chose the passphrase, so that unlocking needs the variable or a terminal."""
    recorded = parameters.load(directory)
    return recorded is not None and recorded.method is Method.USER


def create(directory: Path, *, passphrase: str | None, prompt: Callable[[str], str] | None) -> tuple[SealingKey, str]:
    """Returns the new key, and a notice of how it is protected and what to back up."""
    _refuse_existing(directory)
    # Asked before the lock is taken, so that an unanswered prompt holds up no other command.
    chosen = passphrase or (_choose(prompt) if prompt else None)
    make_directory(directory)
    with _creation_lock(directory):
        _refuse_existing(directory)
        salt = Salt.random()
        method, secret = (Method.USER, chosen) if chosen else generated.generate(directory, salt)
        key, recorded = parameters.new_key(method, secret, salt)
        # Written last: until it exists nothing is sealed, and an interrupted run can start again.
        parameters.save(directory, recorded)
    return key, _notice(directory, recorded)


def unlock(directory: Path, *, passphrase: str | None, prompt: Callable[[str], str] | None) -> SealingKey:
    if (recorded := parameters.load(directory)) is None:
        if is_initialised(directory):
            raise IntegrityError(
                f"{directory / parameters.FILE_NAME} is missing, and the keys beside it cannot be opened "
                "without it; restore it from a backup"
            )
        raise NotFoundError(f"there are no keys in {directory}; run `cbfs login`, or check CBFS_HOME")
    offered = False
    for candidate in _candidates(directory, recorded, passphrase, prompt):
        if key := recorded.key_for(candidate):
            return key
        offered = True
    raise AuthError(_refusal(directory, recorded.method, offered=offered, from_variable=bool(passphrase)))


def _refuse_existing(directory: Path) -> None:
    if is_initialised(directory):
        raise ConflictError(
            f"{directory} already holds keys, and new ones would lock them away; "
            "use them, or set CBFS_HOME to another directory"
        )


@contextmanager
def _creation_lock(directory: Path) -> Iterator[None]:
    with open(os.open(directory / _LOCK_NAME, os.O_RDWR | os.O_CREAT, 0o600), "rb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _choose(prompt: Callable[[str], str]) -> str:
    answer = prompt("Passphrase for your new keys (empty to have one generated and stored): ")
    if answer and prompt("The same passphrase again: ") != answer:
        raise InvalidError("the two passphrases differ, so no keys were made; run the command again")
    return answer


def _candidates(
    directory: Path, recorded: Parameters, passphrase: str | None, prompt: Callable[[str], str] | None
) -> Iterator[str]:
    is_generated = recorded.method is not Method.USER
    if is_generated and (kept := generated.recall(directory, recorded)):
        yield kept
    if passphrase:
        yield passphrase
        if not is_generated:
            # A caller that sets the variable expects an error, not a prompt.
            return
    question = f"Passphrase for the keys in {directory}: "
    if is_generated:
        question = f"{_where_kept(directory, recorded.method)} did not unlock the keys. Backed-up passphrase: "
    for _ in range(_PROMPT_ATTEMPTS):
        if not (prompt and (answer := prompt(question))):
            return
        yield answer
        question = "That passphrase is wrong. Try again: "


def _where_kept(directory: Path, method: Method) -> str:
    return "The keyring" if method is Method.KEYRING else str(directory / generated.KEY_FILE_NAME)


def _notice(directory: Path, recorded: Parameters) -> str:
    files = f"{parameters.FILE_NAME} and the *{SUFFIX} files in {directory}"
    match recorded.method:
        case Method.USER:
            return (
                "Your keys are sealed with your passphrase. "
                f"Back up the passphrase, and {files}: the keys cannot be recovered without them."
            )
        case Method.KEYRING:
            return (
                "Your keys are sealed with a random passphrase kept in the system keyring, which "
                f"`{generated.keyring_command(recorded.salt)}` prints. "
                f"Back up that passphrase (CBFS_PASSPHRASE accepts it if the keyring loses it), and {files}."
            )
        case Method.KEY_FILE:
            return (
                "With no passphrase and no working keyring, your keys are sealed with a random one in "
                f"{directory / generated.KEY_FILE_NAME}, so anyone who can read that file can use them. "
                f"Back it up, with {files}."
            )


def _refusal(directory: Path, method: Method, *, offered: bool, from_variable: bool) -> str:
    keys = f"the keys in {directory}"
    backup = "or set CBFS_PASSPHRASE to the passphrase you backed up"
    nor_variable = ", and CBFS_PASSPHRASE does not open them" if from_variable else ""
    if method is Method.KEYRING:
        return (
            f"the system keyring did not give the passphrase for {keys}{nor_variable}; "
            f"unlock the keyring and try again, {backup}"
        )
    if method is Method.KEY_FILE:
        return (
            f"{directory / generated.KEY_FILE_NAME}, which unlocks {keys}, is missing or "
            f"wrong{nor_variable}; restore it from a backup, {backup}"
        )
    if from_variable:
        return f"CBFS_PASSPHRASE is the wrong passphrase for {keys}; set it to the one they were made with"
    if offered:
        return f"wrong passphrase for {keys}; try again with the one they were made with"
    return f"{keys} need their passphrase; set CBFS_PASSPHRASE, or type it when asked on a terminal"
