import zlib

import pytest

from cbfs.git import ancestry, trees
from cbfs.git.files import Directory, UnreadableError
from cbfs.git.objects import Objects
from cbfs.git.packs import MAX_OBJECT_SIZE
from cbfs.git.repository_merge import git_directory_of, is_ordinary, merge_repository
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from tests.support.repositories import Trees
from tests.support.repository_merges import Pair


def objects_of(repository):
    memory = Trees()
    view = memory.load(repository.path)
    directory = Directory(view, paths.find(view, (b".git",)).number, memory.read_extent)
    return Objects(directory, directory, 20)


def import_history(repository, count, seconds_apart=1):
    """Adds commits to main, each with a new file, so that their trees pack as deltas."""
    script = "reset refs/heads/main\nfrom refs/heads/main^0\n" + "".join(
        f"commit refs/heads/main\ncommitter A <a> {2 * 10**9 + number * seconds_apart} +0000\ndata 0\n"
        f"M 644 inline file-{number}\ndata 0\n"
        for number in range(count)
    )
    repository("fast-import", "--quiet", input=script.encode())


@pytest.mark.parametrize("by_offset", ["true", "false"])
def test_every_packed_object_is_read_through_its_deltas(parent, by_offset):
    import_history(parent, 60)
    parent("-c", f"repack.useDeltaBaseOffset={by_offset}", "repack", "-adf")
    listed = parent(
        "cat-file", "--batch-all-objects", "--batch-check=%(objectname) %(objecttype) %(objectsize) %(deltabase)"
    )
    rows, objects = [line.split() for line in listed.encode().splitlines()], objects_of(parent)
    assert sum(base != b"0" * 40 for *_, base in rows) > 30
    assert [len(objects.read(name, kind)) for name, kind, _, _ in rows] == [int(size) for _, _, size, _ in rows]


@pytest.mark.parametrize(("size", "name"), [(MAX_OBJECT_SIZE, None), (1, "1" * 40)], ids=["too large", "wrong hash"])
def test_an_object_that_is_too_large_or_fails_its_hash_is_unreadable(parent, size, name):
    name = name or parent("hash-object", "--stdin", input=bytes(size))
    parent.write(path := f".git/objects/{name[:2]}/{name[2:]}")
    (parent.path / path).write_bytes(zlib.compress(b"blob %d\0" % size + bytes(size)))
    with pytest.raises(UnreadableError):
        objects_of(parent).read(name.encode(), b"blob")


def test_a_tree_that_repeats_its_subtrees_is_given_up(pair, monkeypatch):
    monkeypatch.setattr(trees, "MAX_CHANGED_PATHS", 1000)
    tree = pair.fork("rev-parse", "HEAD^{tree}")
    for _ in range(12):
        tree = pair.fork("mktree", input="".join(f"40000 tree {tree}\t{name}\n" for name in range(10)).encode())
    pair.fork("update-ref", "HEAD", pair.fork("commit-tree", "-p", "HEAD", "-m", "huge", tree))
    assert pair.merge().kept


def test_a_walk_that_reaches_its_limit_keeps_both_values(pair, monkeypatch):
    monkeypatch.setattr(ancestry, "MAX_COMMITS", 10)
    pair.parent.commit()
    pair.fork("pull", "../parent", "main")
    import_history(pair.fork, 20)
    assert pair.merge().kept
    monkeypatch.undo()
    assert not pair.merge().kept
    assert pair.parent.refs() == pair.fork.refs()


def test_a_walk_stops_at_commits_much_older_than_the_one_it_looks_for(parent):
    import_history(parent, 50, seconds_apart=7 * 24 * 3600)
    commits, asked = ancestry.Commits(objects := objects_of(parent)), []
    objects.commit = lambda name, read=objects.commit: asked.append(name) or read(name)
    tip, earlier = parent("rev-parse", "main", "main~2").encode().split()
    assert (commits.is_ancestor(earlier, tip), commits.is_ancestor(tip, earlier)) == (True, False)
    assert len(asked) == 3


def test_a_repository_that_both_sides_made_is_merged_without_a_base(parent):
    pair = Pair(parent)
    pair.base = pair.trees.empty()
    tip = pair.fork.commit()
    pair.merge()
    assert (parent.refs(), parent.status()) == ({"heads/main": tip}, [])


def test_objects_are_shared_with_the_source_and_derived_files_are_left(pair):
    pair.fork.commit()
    pair.fork("gc")
    pair.fork("multi-pack-index", "write")
    pair.fork.write(".git/objects/pack/tmp_pack_x")
    pair.fork.write(".git/objects/ab/tmp_obj_x")
    memory, source, target = pair.trees, pair.trees.load(pair.fork.path), Draft(pair.base)
    sides = ((view, paths.find(view, (b".git",))) for view in (pair.base, source, target))
    merge_repository(*sides, "odd name..lock", memory.read_extent, memory.extents, memory.numbering, 0)
    files = paths.walk(target, paths.find(target, (b".git", b"objects")), (b".git", b"objects"))
    added = {names: inode for names, inode in files if inode.is_regular and not paths.find(pair.base, names)}
    assert {names[-1].partition(b".")[2] for names in added} - {b"rev"} == {b"pack", b"idx"}
    for names, inode in added.items():
        assert target.content(inode.number) == source.content(paths.find(source, names).number)


def test_the_deepest_git_directory_is_found():
    places = ["a/.git", "a/.git/modules/x/y", "a/.git/refs/z", "b.git", "plain"]
    files = {f"{place}/{name}": None for place in places for name in ("objects", "refs")}
    view = Trees().of(files | {f"{place}/HEAD": "" for place in places} | {"c/.git": "gitdir: x"})
    expected = {
        "a/.git": "a/.git",
        "a/.git/modules/x/gone": "a/.git",
        "a/.git/modules/x/y/HEAD": "a/.git/modules/x/y",
        "a/.git/refs/z/HEAD": "a/.git",
        "b.git/refs/gone/x": "b.git",
        "plain/HEAD": None,
        "c/.git": None,
        "a": None,
    }
    for path, found in expected.items():
        assert git_directory_of(view, paths.split_path(path)) == (found and paths.split_path(found))


def test_only_files_that_are_not_gits_state_are_ordinary():
    ordinary = (
        "config hooks/x info/exclude shallow description lfs/x modules/x worktrees/x/HEAD objects/info/alternates"
    )
    others = "objects/ab/c refs/x packed-refs logs/HEAD reftable HEAD index ORIG_HEAD COMMIT_EDITMSG config.lock"
    others += " rebase-merge/x sequencer/todo sharedindex.1 gc.pid info/refs worktrees/x/index.lock"
    assert [path for path in f"{ordinary} {others}".split() if is_ordinary(paths.split_path(path))] == ordinary.split()
