"""The globs that select the files in which placeholders are resolved."""

import fnmatch
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from cbfs.errors import InvalidError

_EXAMPLES = ("example", "examples", "sample", "template", "tmpl", "tpl", "dist", "schema")
DEFAULT_GLOBS = (
    ".env",
    ".env.*",
    "*.env",
    *(glob for word in _EXAMPLES for glob in (f"!.env*.{word}", f"!.env.{word}.*", f"!{word}.env", f"!*.{word}.env")),
)


class _Glob(NamedTuple):
    parts: tuple[str, ...]
    includes: bool


def _parse(text: str) -> _Glob:
    body = text.removeprefix("!")
    parts = tuple(part for part in body.split("/") if part not in ("", "."))
    if not parts or ".." in parts:
        raise InvalidError(f"--resolve {text!r} can match no file; write one such as '*.json' or 'config/*.yaml'")
    is_anchored = "/" in body.rstrip("/")
    parts += ("**",) if body.endswith("/") else ()
    return _Glob(parts if is_anchored else ("**", *parts), body == text)


def _matches(parts: Sequence[str], names: Sequence[str]) -> bool:
    if not parts or not names:
        return not parts and not names
    if parts[0] == "**":
        return len(parts) == 1 or any(_matches(parts[1:], names[skip:]) for skip in range(len(names)))
    return fnmatch.fnmatchcase(names[0], parts[0]) and _matches(parts[1:], names[1:])


class Globs:
    """Matches paths. A glob with a slash starts at the mount's root. The last match wins, and `!` excludes.

    Unlike an ignore pattern, `.env` says nothing of what is inside a directory of that name.
    """

    def __init__(self, extra: Sequence[str] = ()) -> None:
        self._globs = [_parse(text) for text in (*DEFAULT_GLOBS, *extra)]
        self._names = re.compile("|".join(fnmatch.translate(glob.parts[-1]) for glob in self._globs if glob.includes))

    def could_match(self, name: bytes) -> bool:
        return self._names.match(os.fsdecode(name)) is not None

    def matches(self, path: bytes) -> bool:
        names = os.fsdecode(path).split("/")
        return next((glob.includes for glob in reversed(self._globs) if _matches(glob.parts, names)), False)
