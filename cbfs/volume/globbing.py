"""Finding the paths that match a shell pattern, reading only the directories that could hold one."""

import os
from fnmatch import fnmatchcase

from cbfs.manifest import paths
from cbfs.manifest.inode import ROOT, Inode
from cbfs.manifest.links import child_of, required
from cbfs.manifest.paths import Names, PathLike, split_path
from cbfs.manifest.snapshot import View


def glob(view: View, pattern: PathLike) -> list[str]:
    parts, found = split_path(pattern), dict[Names, Inode]({(): required(view, ROOT)})
    for place, part in enumerate(parts, start=1):
        directories = {names: inode for names, inode in found.items() if inode.is_directory}
        found = {}
        for names, directory in directories.items():
            if part != b"**":
                found |= {(*names, name): inode for name, inode in _matching(view, directory, part)}
            elif names not in found:
                found |= paths.walk(view, directory, names)
        if part == b"**" and place < len(parts):
            found = dict(sorted((found | directories).items()))
    only_directories = os.fsencode(pattern).endswith(b"/")
    kept = sorted(names for names, inode in found.items() if names and (inode.is_directory or not only_directories))
    return [os.fsdecode(b"/".join(names)) for names in kept]


def _matching(view: View, directory: Inode, part: bytes) -> list[tuple[bytes, Inode]]:
    if not set(part) & set(b"*?["):
        return [(part, inode)] if (inode := child_of(view, directory.number, part)) else []
    # As text, so that `?` matches a character and not a byte.
    pattern, children = os.fsdecode(part), sorted(view.children(directory.number))
    return [(name, required(view, number)) for name, number in children if fnmatchcase(os.fsdecode(name), pattern)]
