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
    for now, previous in current.changed_inodes(old):
        draft.change(now, previous)
        if previous and not previous.is_directory and (now is None or now.version != previous.version):
            draft.set_content(previous.number, old.content(previous.number))


def restore_path(draft: Draft, old: Snapshot, names: Names, numbering: Numbering, now_ns: int) -> None:
    """Replaces one path with its old version. An inode that has since moved elsewhere stays there, and is copied."""
    top = paths.resolve(old, names)
    parent = _restore_parents(draft, old, names[:-1], numbering, now_ns)
    paths.remove_tree(draft, parent, names[-1], now_ns)
    ancestors = [parent.number]
    placed: dict[int, tuple[int, Inode]] = {}
    for path, inode in chain([(names, top)], paths.walk(old, top, names) if top.is_directory else ()):
        del ancestors[len(path) - len(names) + 1 :]
        existing = draft.inode(placed[inode.number][0] if inode.number in placed else inode.number)
        is_another_name = existing and (inode.number in placed or _is_still_linked(existing, inode))
        if existing is None or not is_another_name:
            number = numbering.next(draft) if existing else inode.number
            existing = inode._replace(number=number, links=(), subdirectories=0)
            placed[inode.number] = (existing.number, inode)
        add_link(draft, existing, required(draft, ancestors[-1]), path[-1], now_ns)
        if inode.is_directory:
            ancestors.append(existing.number)
        elif not is_another_name:
            draft.set_content(existing.number, old.content(inode.number))
    for number, inode in placed.values():
        linked = required(draft, number)
        draft.change(linked, linked._replace(mtime_ns=inode.mtime_ns, ctime_ns=inode.ctime_ns))


def _restore_parents(draft: Draft, old: Snapshot, names: Names, numbering: Numbering, now_ns: int) -> Inode:
    """Recreates any missing directories of the path with their old attributes, and returns the innermost one."""
    directory, previous = required(draft, ROOT), required(old, ROOT)
    for name in names:
        previous = child_of(old, previous.number, name) or previous
        if (existing := child_of(draft, directory.number, name)) is None:
            existing = paths.new_directory(draft, directory, name, numbering, now_ns)
            restored = existing._replace(mode=previous.mode, uid=previous.uid, gid=previous.gid, xattrs=previous.xattrs)
            draft.change(existing, restored)
        elif not existing.is_directory:
            break
        directory = existing
    return paths.make_directories(draft, names, numbering, now_ns)


def _is_still_linked(existing: Inode, inode: Inode) -> bool:
    """Whether the file is unchanged, and still has another of the hard links that it had in the old snapshot."""
    is_same = not inode.is_directory and (existing.version, existing.mode) == (inode.version, inode.mode)
    return is_same and len(existing.links) < MAX_LINKS and not set(existing.links).isdisjoint(inode.links)
