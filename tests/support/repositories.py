"""Real git repositories in local directories, and moving them into and out of trees held in memory."""

import os
import shutil
import stat
import subprocess
from pathlib import Path

from cbfs.ids import ObjectId
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from cbfs.manifest.extents import Extent, Stored, read_range
from cbfs.manifest.inode import ROOT, SELF, Inode, new_version
from cbfs.manifest.links import add_link, required
from cbfs.manifest.numbers import Numbering
from tests.support.memory import MemoryPacks

_SETTINGS = {
    "user.name": "Test",
    "user.email": "test@example.com",
    "init.defaultBranch": "main",
    "protocol.file.allow": "always",
    "core.fsync": "none",
    "gc.auto": "0",
    "maintenance.auto": "false",
}


def git(directory, *arguments, check=True, input=None, env=None):
    settings = [part for setting in _SETTINGS.items() for part in ("-c", "=".join(setting))]
    environment = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1", **(env or {})}
    done = subprocess.run(
        ["git", *settings, *arguments], cwd=directory, env=environment, input=input, capture_output=True, timeout=60
    )
    assert not check or done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")
    return os.fsdecode(done.stdout).rstrip("\n")


class Symlink(str):
    pass


class Trees(MemoryPacks):
    def __init__(self):
        super().__init__()
        self.numbering = Numbering()

    def extents(self, data):
        object_id = ObjectId(self.write(data)[0].object_id)
        return [Extent(0, len(data), Stored(object_id), 0)] if data else []

    def add(self, draft, names, data, mode=stat.S_IFREG | 0o644, mtime_ns=0):
        parent = paths.make_directories(draft, names[:-1], self.numbering, 0)
        inode = Inode(self.numbering.next(draft), mode, SELF, SELF, 0, mtime_ns, 0)
        inode = inode._replace(size=len(data), allocated=len(data), version=new_version())
        add_link(draft, inode, parent, names[-1], 0)
        draft.set_content(inode.number, self.extents(data))

    def replaced(self, view, path, data):
        draft, names = Draft(view), paths.split_path(path)
        paths.remove_tree(draft, paths.make_directories(draft, names[:-1], self.numbering, 0), names[-1], 0)
        self.add(draft, names, data)
        return draft

    def of(self, files):
        """A tree from each path's text or bytes, a `Symlink`, or None for a directory."""
        draft = Draft(self.empty())
        for path, content in files.items():
            if content is None:
                paths.make_directories(draft, paths.split_path(path), self.numbering, 0)
            else:
                kind = stat.S_IFLNK if isinstance(content, Symlink) else stat.S_IFREG
                self.add(draft, paths.split_path(path), os.fsencode(content), kind | 0o644)
        return draft

    def load(self, root):
        draft = Draft(self.empty())
        for path in sorted(Path(root).rglob("*")):
            names, status = paths.split_path(path.relative_to(root)), path.lstat()
            if stat.S_ISDIR(status.st_mode):
                paths.make_directories(draft, names, self.numbering, 0)
            else:
                data = os.fsencode(os.readlink(path)) if path.is_symlink() else path.read_bytes()
                self.add(draft, names, data, status.st_mode, status.st_mtime_ns)
        return draft

    def save(self, view, root):
        shutil.rmtree(root, ignore_errors=True)
        root.mkdir()
        for names, inode in paths.walk(view, required(view, ROOT)):
            path = root / os.fsdecode(b"/".join(names))
            data = read_range(view.content(inode.number), 0, inode.size, self.read_extent)
            if inode.is_directory:
                path.mkdir()
            elif inode.is_regular:
                path.write_bytes(data)
                path.chmod(stat.S_IMODE(inode.mode))
                os.utime(path, ns=(inode.mtime_ns, inode.mtime_ns))
            else:
                path.symlink_to(os.fsdecode(data))
