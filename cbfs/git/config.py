"""The few settings of a repository that change how its files are read. Includes are not followed."""

import io
import re
from typing import NamedTuple

from cbfs.git.files import Directory, UnreadableError

MAX_CONFIG_SIZE = 2**18

_SECTION = re.compile(rb'\[([a-z]+)(?: "[\w./@+-]+")?\]')
_SETTING = re.compile(rb"\t(\w+) = (?!-|.*::)[\w ./:@*+~%,=-]*")
_PLAIN_SETTINGS = {
    b"core": b"repositoryformatversion filemode bare logallrefupdates ignorecase symlinks precomposeunicode worktree",
    b"extensions": b"objectformat refstorage",
    b"remote": b"url fetch tagopt promisor partialclonefilter",
    b"branch": b"remote merge",
    b"submodule": b"url active",
    b"user": b"name email",
}


class Config(NamedTuple):
    hooks_path: bytes | None = None
    id_size: int = 20
    """The bytes in an object id: 20 for SHA-1, 32 for SHA-256."""
    is_bare: bool = False


def parse_config(data: bytes) -> Config:
    from dulwich.config import ConfigFile

    try:
        parsed = ConfigFile.from_file(io.BytesIO(data), expand_includes=False)
    except (ValueError, IndexError, KeyError):
        raise UnreadableError("the repository's config is malformed") from None

    def value(section: bytes, name: bytes) -> bytes:
        try:
            return parsed.get((section,), name)
        except KeyError:
            return b""

    return Config(
        value(b"core", b"hookspath") or None,
        32 if value(b"extensions", b"objectformat") == b"sha256" else 20,
        value(b"core", b"bare").lower() in (b"true", b"yes", b"on", b"1"),
    )


def read_config(git_directory: Directory, name: bytes = b"config") -> Config:
    """Returns the defaults if the file cannot be read."""
    try:
        return parse_config(git_directory.read((name,), MAX_CONFIG_SIZE) or b"")
    except UnreadableError:
        return Config()


def is_plain_config(data: bytes) -> bool:
    """Whether it has only what `git init` and `git clone` write, spelt as they do. None of that names a program."""
    allowed: list[bytes] = []
    for line in data.removesuffix(b"\n").split(b"\n"):
        if section := _SECTION.fullmatch(line):
            allowed = _PLAIN_SETTINGS.get(section[1], b"").split()
        elif not (setting := _SETTING.fullmatch(line)) or setting[1].lower() not in allowed:
            return False
    return True
