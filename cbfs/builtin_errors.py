"""The errors that the library's users see: each is also the built-in exception that a caller would catch.

The classes in `cbfs.errors` have no such bases, because `except OSError` around a disk or a socket must not catch
them. They get the bases here, as they leave the public API.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from cbfs.errors import (
    AuthError,
    CapacityError,
    CbfsError,
    ConflictError,
    InvalidError,
    NotFoundError,
    UnavailableError,
    first_leaf,
)

_DEFAULT_ERRNO = {
    InvalidError: errno.EINVAL,
    NotFoundError: errno.ENOENT,
    AuthError: errno.EACCES,
    UnavailableError: errno.ETIMEDOUT,
    ConflictError: errno.EBUSY,
    CapacityError: errno.ENOSPC,
    CbfsError: errno.EIO,
}
_UNUSUAL_BASES = {errno.EINVAL: (), errno.EROFS: (PermissionError,), errno.ETIMEDOUT: (TimeoutError, ConnectionError)}


@cache
def _subclass(kind: type, number: int) -> type[CbfsError]:
    bases: tuple[type, ...] = _UNUSUAL_BASES.get(number, (type(OSError(number, "")),))
    if issubclass(kind, NotFoundError) and number != errno.ENOENT:
        bases += (FileNotFoundError,)
    members = {
        # Outside `cbfs.errors`, so that `from_code` never picks it.
        "__module__": "cbfs",
        "__str__": vars(kind).get("__str__", Exception.__str__),
        "__reduce__": lambda self: (_rebuild, (kind, number, self.args), vars(self)),
        "errno": number,
        "strerror": property(str),
    }
    return type(kind.__name__, (kind, *bases, *[ValueError] * issubclass(kind, InvalidError)), members)


def _rebuild(kind: type, number: int, args: tuple[object, ...]) -> CbfsError:
    return _subclass(kind, number)(*args)


def with_builtin_base(error: BaseException) -> BaseException:
    """Any other exception, and one that has a built-in base already, is returned as it is."""
    if not isinstance(error, CbfsError) or isinstance(error, OSError | ValueError | RuntimeError):
        return error
    number = error.errno or next(number for kind, number in _DEFAULT_ERRNO.items() if isinstance(error, kind))
    return _rebuild(type(error), number, error.args).with_traceback(error.__traceback__)


@contextmanager
def builtin_errors() -> Iterator[None]:
    """Raises the block's failure with its built-in base, and outside any exception group."""
    try:
        yield
    except (CbfsError, BaseExceptionGroup) as raised:
        error = first_leaf(raised)
        raise with_builtin_base(error) from error.__cause__


@contextmanager
def conflict_means(number: int) -> Iterator[None]:
    """Gives an errno to the block's `ConflictError`, unless it has one."""
    try:
        yield
    except ConflictError as error:
        error.errno = error.errno or number
        raise
