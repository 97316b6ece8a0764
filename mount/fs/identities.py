"""The ids by which the kernel knows inodes, and how many references it holds to each.

An id is the inode's own number, except while the kernel holds one that a merge has renumbered. An open
file then stays on this mount's version, and the inode that kept the number gets a spare id.
"""

from itertools import count

from cbfs.manifest.inode import ROOT

_FIRST_SPARE_ID = 2**52


class Identities:
    def __init__(self) -> None:
        self.references: dict[int, int] = {ROOT: 1}
        self.numbers: dict[int, int] = {}
        """Maps kernel id to inode number, only for the ids that differ from their number."""
        self._aliases: dict[int, list[int]] = {}
        self._spare_ids = count(_FIRST_SPARE_ID)

    def number(self, kernel_id: int) -> int:
        return self.numbers.get(kernel_id, kernel_id)

    def id_for(self, number: int) -> int:
        if not self.numbers:
            return number
        if held := self.held_ids(number) or self._aliases.get(number):
            return held[0]
        if number in self.numbers:
            self._point(next(self._spare_ids), number)
            return self._aliases[number][0]
        return number

    def held_ids(self, number: int) -> list[int]:
        own = [number] if number in self.references and number not in self.numbers else []
        if number not in self._aliases:
            return own
        return own + [alias for alias in self._aliases[number] if alias in self.references]

    def _point(self, kernel_id: int, number: int | None) -> None:
        if (old := self.numbers.pop(kernel_id, None)) is not None:
            self._aliases[old].remove(kernel_id)
            if not self._aliases[old]:
                del self._aliases[old]
        if number is not None and number != kernel_id:
            self.numbers[kernel_id] = number
            self._aliases.setdefault(number, []).append(kernel_id)

    def redirect(self, renumbered: dict[int, int]) -> list[int]:
        """Remaps ids in one step, as one inode's new number can be another's old one. Returns the ids that moved."""
        moves = [(kernel_id, new) for old, new in renumbered.items() for kernel_id in self.held_ids(old)]
        for move in moves:
            self._point(*move)
        return [kernel_id for kernel_id, _ in moves]

    def forget(self, kernel_id: int, times: int) -> int | None:
        """Drops kernel references. Returns the inode's number if none remain for this id."""
        left = self.references.get(kernel_id, 0) - times
        if left > 0 or kernel_id == ROOT:
            self.references[kernel_id] = max(left, 1)
            return None
        number = self.number(kernel_id)
        self.references.pop(kernel_id, None)
        self._point(kernel_id, None)
        return number
