"""Changing a draft to match an old snapshot. No data is copied: the draft references the old extents again."""

from itertools import chain

from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.inode import MAX_LINKS, ROOT, Inode
from cbfs.manifest.links import add_link, child_of, required
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import Names
from cbfs.manifest.snapshot import Snapshot


def restore_tree(draft: Draft, current: Snapshot, old: Snapshot) -> None:
    """Makes `draft`, which must be equal to `current`, equal to `old`."""
    for now, then in current.changed_inodes(old):
        draft.change(now, then)
        if then and not then.is_directory and (now is None or now.version != then.version):
            draft.set_content(then.number, old.content(then.number))


def restore_path(draft: Draft, old: Snapshot, names: Names, numbering: Numbering, now_ns: int) -> None:
    """Replaces one path with its old version. An inode that has since moved elsewhere stays there, and is copied."""
    top = paths.resolve(old, names)
    parent = _restore_parents(draft, old, names[:-1], numbering, now_ns)
    paths.remove_tree(draft, parent, names[-1], now_ns)
    above = [parent.number]
    placed: dict[int, tuple[int, Inode]] = {}
    for path, inode in chain([(names, top)], paths.walk(old, top, names) if top.is_directory else ()):
        del above[len(path) - len(names) + 1 :]
        there = draft.inode(placed[inode.number][0] if inode.number in placed else inode.number)
        is_another_name = there and (inode.number in placed or _is_still_linked(there, inode))
        if there is None or not is_another_name:
            there = inode._replace(number=numbering.next(draft) if there else inode.number, links=(), subdirectories=0)
            placed[inode.number] = (there.number, inode)
        add_link(draft, there, required(draft, above[-1]), path[-1], now_ns)
        if inode.is_directory:
            above.append(there.number)
        elif not is_another_name:
            draft.set_content(there.number, old.content(inode.number))
    for number, inode in placed.values():
        linked = required(draft, number)
        draft.change(linked, linked._replace(mtime_ns=inode.mtime_ns, ctime_ns=inode.ctime_ns))


def _restore_parents(draft: Draft, old: Snapshot, names: Names, numbering: Numbering, now_ns: int) -> Inode:
    """Recreates any missing directories of the path with their old attributes, and returns the innermost one."""
    directory, then = required(draft, ROOT), required(old, ROOT)
    for name in names:
        then = child_of(old, then.number, name) or then
        if (there := child_of(draft, directory.number, name)) is None:
            there = paths.new_directory(draft, directory, name, numbering, now_ns)
            draft.change(there, there._replace(mode=then.mode, uid=then.uid, gid=then.gid, xattrs=then.xattrs))
        elif not there.is_directory:
            break
        directory = there
    return paths.make_directories(draft, names, numbering, now_ns)


def _is_still_linked(there: Inode, inode: Inode) -> bool:
    """Whether the file is unchanged, and still has another of the hard links that it had in the old snapshot."""
    is_same = not inode.is_directory and (there.version, there.mode) == (inode.version, inode.mode)
    return is_same and len(there.links) < MAX_LINKS and not set(there.links).isdisjoint(inode.links)
