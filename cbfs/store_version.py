"""The version of a whole directory of records, such as a database or a cache.

A record with a corrupt version byte looks like one from a newer release. The version file tells them apart: a release
raises it before writing a newer record, so in a store that opens, a record of an unknown version is corrupt.
"""

from pathlib import Path

from cbfs.durable import replace_file
from cbfs.errors import IntegrityError, NewerVersionError

VERSION_FILE = "version"
"""A decimal number and a newline. A store without it has version 1."""


def require_version(directory: Path, version: int) -> None:
    """Refuses a store that a newer release has written to, and raises an older one to `version`."""
    path = directory / VERSION_FILE
    try:
        text = path.read_bytes().strip()
    except (FileNotFoundError, NotADirectoryError):
        text = b"1"
    if not (text.isdigit() and len(text) < 10):
        raise IntegrityError(f"{path} is damaged; restore it from a backup")
    if (found := int(text)) > version:
        raise NewerVersionError(
            f"{directory} has version {found}, and this release reads up to version {version}; upgrade cbfs"
        )
    if found < version:
        replace_file(path, b"%d\n" % version)
