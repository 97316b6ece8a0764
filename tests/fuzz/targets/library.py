"""What a program passes to the library as text: glob patterns and file modes."""

import os

from cbfs.manifest.draft import Draft, EmptyView
from cbfs.manifest.inode import ROOT, Inode
from cbfs.manifest.numbers import Numbering
from cbfs.manifest.paths import find, make_directories, split_path
from cbfs.quantities import parse_past_time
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


def times(directory, stack):
    def run(data):
        found = parse_past_time(os.fsdecode(data), now_ms := 1_800_000_000_000)
        assert found is None or found <= now_ms

    return Target([b"1h30m ago", b"2.5 weeks ago", b"yesterday 14:05:30", b"2026-03-01T14:05:30.5+02:00"], run)


TARGETS = (glob_patterns, file_modes, times)
