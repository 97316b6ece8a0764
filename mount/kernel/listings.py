"""Requests that read a directory. A listing has the names that existed when it began, except any removed since."""

from itertools import count

import pyfuse3
from pyfuse3 import ReaddirToken, RequestContext

from cbfs.manifest.inode import ROOT
from cbfs.manifest.links import child_of
from cbfs.tree.nodes import NotCached
from mount.kernel.handlers import Handlers, handler
from mount.session import Session

_DOTS = [b".", b".."]


class ListingHandlers(Handlers):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._handles = count(1)
        self._directories: dict[int, int] = {}
        self._names: dict[int, list[bytes]] = {}

    @handler()
    def opendir(self, kernel_id: int, _: RequestContext) -> int:
        self.tree.inode(self.number(kernel_id))
        handle = next(self._handles)
        self._directories[handle] = kernel_id
        return handle

    @handler()
    def readdir(self, handle: int, start: int, token: ReaddirToken) -> None:
        kernel_id, draft = self._directories[handle], self.tree.state.draft
        directory = self.tree.inode(self.number(kernel_id))
        if start == 0 or handle not in self._names:
            self._names[handle] = _DOTS + sorted([name for name, _ in draft.children(directory.number)])
        names, references = self._names[handle], self.identities.references
        has_replied = False
        for position in range(start, len(names)):
            name = names[position]
            if position < len(_DOTS):
                # The kernel takes no reference from these two, and reads only their number and type.
                is_parent = position == 1 and kernel_id != ROOT and directory.links
                shown_id = self.identities.id_for(directory.links[0].parent) if is_parent else kernel_id
                inode = directory
            else:
                try:
                    child = child_of(draft, directory.number, name)
                except NotCached:
                    if has_replied:
                        return
                    raise
                if child is None:
                    continue
                shown_id, inode = self.identities.id_for(child.number), child
            if not pyfuse3.readdir_reply(token, name, self.attributes(shown_id, inode), position + 1):
                return
            has_replied = True
            if position >= len(_DOTS):
                references[shown_id] = references.get(shown_id, 0) + 1

    @handler()
    def releasedir(self, handle: int) -> None:
        del self._directories[handle]
        self._names.pop(handle, None)

    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await self.guarded(self.durability.sync_to_disk())
