"""Updating the kernel's path for a directory that another mount has moved.

FUSE has no rename notification. The kernel keeps a directory's old path, which is what `getcwd` returns, until a
lookup finds the directory under another name.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from cbfs.errors import CbfsError
from cbfs.manifest.inode import ROOT
from mount.session import Session

_FLAGS = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW


class MovedDirectories:
    def __init__(self, mount_point: Path, session: Session) -> None:
        self._mount_point = mount_point
        self._session = session

    async def paths(self, kernel_ids: Iterable[int]) -> list[list[bytes]]:
        """The names that lead to each directory among these inodes, outer directories first."""
        found = []
        for kernel_id in kernel_ids:
            with suppress(CbfsError):
                found.append(await self._session.pieces.retrying(partial(self._path, kernel_id)))
        return sorted(filter(None, found), key=len)

    def _path(self, kernel_id: int) -> list[bytes]:
        """Returns no names for a file, or for a directory that was deleted or has left the mount's prefix."""
        draft, identities = self._session.tree.state.draft, self._session.tree.identities
        number, names = identities.number(kernel_id), list[bytes]()
        visited = set[int]()
        while number != identities.number(ROOT):
            inode = draft.inode(number)
            if inode is None or not inode.is_directory or not inode.links or number in visited:
                return []
            visited.add(number)
            number, name = inode.links[0]
            names.append(name)
        return names[::-1]

    def look_up(self, names: list[bytes]) -> None:
        """Looks a path up through this mount, so it needs a thread. It goes name by name, to avoid PATH_MAX."""
        with suppress(OSError):
            descriptor = os.open(self._mount_point, _FLAGS)
            try:
                for name in names:
                    parent, descriptor = descriptor, os.open(name, _FLAGS, dir_fd=descriptor)
                    os.close(parent)
            finally:
                os.close(descriptor)
