"""Comparing, merging and storing the contents of files."""

import stat
from typing import Literal, NamedTuple

from cbfs.git.merge_file import MAX_TEXT_SIZE, TextMerge, merge_text
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import INLINE_LIMIT, Extent, ExtentReader, Inline, chunks, read_range
from cbfs.manifest.inode import Inode
from cbfs.manifest.snapshot import View
from cbfs.text import TEXT_SAMPLE_SIZE
from cbfs.volume.packer import PackKind
from cbfs.volume.uploader import Uploader


class Version(NamedTuple):
    """A file in one of the three trees."""

    view: View
    inode: Inode

    def read(self, read: ExtentReader, most: int) -> bytes:
        return read_range(self.view.content(self.inode.number), 0, min(most, self.inode.size), read)


def is_same_content(first: Version, second: Version, read: ExtentReader) -> bool:
    one, other = first.inode, second.inode
    if (stat.S_IFMT(one.mode), one.size, one.device) != (stat.S_IFMT(other.mode), other.size, other.device):
        return False
    if one.version == other.version:
        return True
    ours, theirs = first.view.content(one.number), second.view.content(other.number)
    pairs = zip(chunks(ours, one.size, read), chunks(theirs, one.size, read), strict=True)
    return list(ours) == list(theirs) or all(mine == yours for mine, yours in pairs)


def merge_lines(
    base: Version | None,
    ours: Version,
    theirs: Version,
    read: ExtentReader,
    labels: tuple[str, str],
    favour: Literal["ours", "theirs"] | None,
) -> TextMerge | None:
    """Returns None unless all are text. A file that both sides added has an empty base."""
    for version in filter(None, (base, ours, theirs)):
        inode = version.inode
        if not inode.is_regular or inode.size > MAX_TEXT_SIZE or b"\0" in version.read(read, TEXT_SAMPLE_SIZE):
            return None
    old, mine, yours = (each.read(read, MAX_TEXT_SIZE) if each else b"" for each in (base, ours, theirs))
    return merge_text(old, mine, yours, labels, favour)


def store_inline_data(draft: Draft, uploader: Uploader) -> None:
    """Moves what a merge wrote into packs, unless it is small enough for the manifest."""
    packer = uploader.packer(PackKind.DATA)

    def stored(extent: Extent) -> list[Extent]:
        if not isinstance(source := extent.source, Inline) or len(source.data) <= INLINE_LIMIT:
            return [extent]
        return packer.add_extents(extent.offset, source.data[extent.position : extent.position + extent.length])

    for number, extents in draft.contents.items():
        draft.contents[number] = [part for extent in extents for part in stored(extent)]
    packer.flush()
