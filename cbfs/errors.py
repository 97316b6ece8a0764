"""Failures that a user can meet. Each message gives the cause and, where there is one, the fix.

`code` names the kind on the wire, and `exit_code` is what the `cbfs` command returns for it.
"""

from typing import ClassVar, Self


class CbfsError(Exception):
    """The root of every expected failure."""

    code: ClassVar[str] = "failed"
    exit_code: ClassVar[int] = 1
    errno: int | None = None
    """Chooses the built-in exception that the library's users also see it as. By default its class does."""

    def with_errno(self, number: int) -> Self:
        self.errno = number
        return self

    def detached(self) -> "CbfsError":
        """A copy to keep or to raise elsewhere. The original holds on to every buffer in its traceback."""
        return type(self)(*self.args)


class InvalidError(CbfsError):
    """The caller's input breaks a rule."""

    code = "invalid"
    exit_code = 2


class NotFoundError(CbfsError):
    code = "not-found"
    exit_code = 3


class AuthError(CbfsError):
    """A passphrase, signature, token or certificate was refused."""

    code = "auth"
    exit_code = 4


class UnavailableError(CbfsError):
    """A peer did not answer in time. The same call may work later."""

    code = "unavailable"
    exit_code = 5


class NotNowError(UnavailableError):
    """The ledger's rules refused a request for now. Its server is healthy, and applied nothing."""


class IntegrityError(CbfsError):
    """Stored bytes are missing or fail their hash."""

    code = "integrity"
    exit_code = 6


class ConflictError(CbfsError):
    """The thing exists already, is in use, or changed first."""

    code = "conflict"
    exit_code = 7


class CapacityError(CbfsError):
    """A quota, a balance or a disk has run out."""

    code = "capacity"
    exit_code = 8


class UnsentError(CbfsError):
    """Changes could not be published. They are kept on this machine."""

    code = "unsent"
    exit_code = 9


class DecodeError(CbfsError):
    """Bytes are not a valid encoding of what was expected."""

    code = "malformed"


class NewerVersionError(DecodeError):
    """A newer release wrote this. It is not damage, so it must not be dropped, repaired or overwritten."""


class UncommittedChangesWarning(UserWarning):
    """A volume was left with changes that were neither committed nor discarded."""


def from_code(code: str, message: str) -> CbfsError:
    """Rebuilds an error that crossed a socket."""
    kinds = {kind.code: kind for kind in CbfsError.__subclasses__() if kind.__module__ == __name__}
    return kinds.get(code, CbfsError)(message)


def first_leaf(error: BaseException) -> BaseException:
    """Unwraps the groups that nurseries put around a failure."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error
