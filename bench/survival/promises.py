"""What a writer has been promised, and whether a copy of the volume keeps that promise."""

import hashlib
from pathlib import Path

_ABSENT = None


def _digest(data: bytes | None) -> bytes | None:
    return _ABSENT if data is None else hashlib.sha256(data).digest()


class Promises:
    """A file may hold what was last acknowledged, or anything written since, which a sync may have sent."""

    def __init__(self) -> None:
        self.commits: set[tuple[int, str]] = set()
        self.sizes: dict[str, int] = {}
        """Of the files that there are now."""
        self._allowed: dict[str, list[bytes | None]] = {}

    def note(self, name: str, data: bytes | None) -> None:
        """`None` is a removal."""
        self._allowed.setdefault(name, [_ABSENT]).append(_digest(data))
        if data is None:
            del self.sizes[name]
        else:
            self.sizes[name] = len(data)

    def acknowledge(self, number: int, root: str) -> None:
        self.commits.add((number, root))
        self._allowed = {name: versions[-1:] for name, versions in self._allowed.items()}

    def names(self) -> list[str]:
        return list(self._allowed)

    def is_kept(self, root: Path, name: str) -> bool:
        try:
            found = (root / name).read_bytes()
        except FileNotFoundError:
            found = None
        except OSError:
            return False
        return _digest(found) in self._allowed[name]
