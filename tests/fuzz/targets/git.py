"""The files of a git repository: each parser alone, and a merge and a review in which any one file is damaged."""

import shutil

from cbfs.git.categories import Classifier
from cbfs.git.config import is_plain_config, parse_config
from cbfs.git.ignore import IgnoreRules
from cbfs.git.index import encode_index, parse_index
from cbfs.git.objects import parse_commit
from cbfs.git.packs import apply_delta
from cbfs.git.refs import parse_packed_refs
from cbfs.git.repository_merge import merge_repository
from cbfs.git.trees import parse_tree
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from tests.fuzz.contract import Target, pick, split
from tests.support.memory import contents
from tests.support.repositories import Trees, git

_ID = b"0123456789abcdef" * 2 + b"01234567"
_DATES = {"GIT_AUTHOR_DATE": "1700000000 +0000", "GIT_COMMITTER_DATE": "1700000000 +0000"}


def git_ignore_file(directory, stack):
    def run(data):
        rules = IgnoreRules(data)
        for is_directory in (False, True):
            assert rules.ignores(b"a/" * 30, b"a" * 200, is_directory) in (None, True, False)

    return Target([b"\xef\xbb\xbf# note\n*.o\r\n!/a/**/b*c*d/\n[!a-c[:digit:]]?\\  \n**/a/**/a*a*b/**\n"], run)


def git_config(directory, stack):
    text = b'[core]\n\thooksPath = "a\\tb" \\\n c ; note\n\tbare\n[remote "o\\"x"] url=x\n'
    text += b"[extensions]\nobjectFormat=sha256"
    return Target([text, b'[remote "origin"]\n\turl = /a\n'], lambda data: (is_plain_config(data), parse_config(data)))


def git_index(directory, stack):
    """An input has no checksum, which would stop nearly every change before the parser."""

    def run(data):
        entries = (index := parse_index(data + bytes(20), 20)).entries
        assert sorted(parse_index(encode_index(index.version, entries, 20), 20).entries) == sorted(entries)

    git(directory, "init", "--template=")
    for name in ("a/" + "b" * 200, "a/c", "d"):
        git(directory, "update-index", "--add", "--cacheinfo", f"100644,{_ID.decode()},{name}")
    git(directory, "write-tree", "--missing-ok")
    seeds = []
    for options in (("--index-version=2",), ("--skip-worktree", "d"), ("--index-version=4",)):
        git(directory, "update-index", *options)
        seeds.append((directory / ".git/index").read_bytes()[:-20])
    return Target(seeds, run)


def git_packed_refs(directory, stack):
    text = b"# pack-refs with: peeled\n%s refs/heads/a\n%s refs/tags/b\n^%s\n" % (_ID, _ID, _ID)
    return Target([text], parse_packed_refs)


def git_objects(directory, stack):
    """The first byte chooses the parser."""
    parsers = (parse_commit, lambda data: parse_tree(data, 20), lambda data: apply_delta(b"0123456789" * 7000, data))

    def run(data):
        number, rest = split(data, 1)
        pick(parsers, number)(rest)

    commit = b"tree %s\nparent %s\nauthor A <a> 1 +0000\ncommitter B <b> 2 +0000\n\ntext\n" % (_ID, _ID)
    tree = b"100644 a\0%s40000 b\0%s" % (bytes(20), bytes(20))
    return Target([b"\0" + commit, b"\1" + tree, b"\2\xf0\xa2\x04\x07\x91\x01\x04\x03abc"], run)


def _diverged(directory):
    """A repository, and a copy that has gone on to have packed and loose objects, deltas, a tag and a stash."""
    parent, fork = directory / "parent", directory / "fork"

    def commit(place, number):
        (place / "src").mkdir(exist_ok=True)
        for name in ("a", *(f"src/{each}" for each in range(4 + number))):
            (place / name).write_text(str(number) if name == "a" else "")
        git(place, "add", ".")
        git(place, "commit", "-m", str(number), env=_DATES)

    git(directory, "init", "--template=", "parent")
    (parent / ".gitignore").write_text("*.o\n")
    commit(parent, 0)
    git(parent, "branch", "old")
    shutil.copytree(parent, fork)
    commit(fork, 1)
    git(fork, "tag", "-m", "one", "v1", env=_DATES)
    git(fork, "branch", "-D", "old")
    git(fork, "-c", "pack.threads=1", "gc")
    commit(fork, 2)
    (fork / "a").write_text("stashed")
    git(fork, "stash", env=_DATES)
    return parent, fork


def git_repository(directory, stack):
    """The first byte chooses a file of the source or of the target, and the rest replaces it."""
    trees, places = Trees(), _diverged(directory)
    views = [trees.load(place) for place in places]
    files = [
        (side, path.relative_to(place), path.read_bytes())
        for side, place in enumerate(places)
        for path in sorted(place.rglob("*"))
        if path.is_file() and ".git" in str(path.relative_to(place))
    ]

    def run(data):
        number, content = split(data, 1)
        side, path, _ = pick(files, number)
        stored, sides = len(trees.objects), list(views)
        try:
            sides[side] = trees.replaced(sides[side], path, content)
            _review_and_merge(trees, views[0], sides[1], Draft(sides[0]))
        finally:
            while len(trees.objects) > stored:
                trees.objects.popitem()

    return Target([bytes([number]) + content for number, (_, _, content) in enumerate(files)], run)


def _review_and_merge(trees, base, source, target):
    read = trees.read_extent
    Classifier(target, source, read).category((b"src", b"a.o"), False)
    old, new, own = ((view, paths.find(view, (b".git",))) for view in (base, source, target))
    result = merge_repository(old, new, own, "fork", read, trees.extents, trees.numbering, 0)
    result.adjust_base(next_base := Draft(source), new[1])
    contents(target, read)
    contents(next_base, read)


TARGETS = (git_ignore_file, git_config, git_index, git_packed_refs, git_objects, git_repository)
