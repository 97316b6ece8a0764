"""What a program passes to the library as text: glob patterns and file modes."""

from cbfs.manifest.draft import Draft, EmptyView
from cbfs.manifest.inode import ROOT, Inode
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import find, make_directories, split_path
from cbfs.volume.file_objects import OpenMode
from cbfs.volume.globbing import glob
from tests.fuzz.contract import Target


def glob_patterns(directory, stack):
    draft, numbering = Draft(EmptyView()), Numbering()
    draft.change(None, Inode(ROOT, 0o40755, 0, 0, 0, 0, 0))
    for path in ("a/b/a.py", "a/[c]", b"\xff/\xc3\xa9"):
        make_directories(draft, split_path(path), numbering, 0)

    def run(data):
        found = glob(draft, data)
        assert len(set(found)) == len(found)
        assert all(find(draft, split_path(path)) for path in found)

    return Target([b"**/a/**/*.py", b"[!b-z]/[[]?]/", b"\xff/?"], run)


def file_modes(directory, stack):
    def run(data):
        mode = OpenMode(data.decode("latin-1"))
        open(directory / "file", mode.letters.replace("x", "w")).close()

    (directory / "file").touch()
    return Target([b"r", b"w+b", b"at", b"xb"], run)


TARGETS = (glob_patterns, file_modes)
