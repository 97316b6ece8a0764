import os
import shutil

import pytest

from tests.support.repository_merges import Pair, Repository


@pytest.mark.parametrize(("version", "hashing"), [(2, "sha1"), (4, "sha1"), (4, "sha256")])
def test_the_index_follows_the_branch_and_keeps_what_was_staged(unborn, version, hashing):
    parent = unborn
    shutil.rmtree(parent.path / ".git")
    parent("init", "--template=", f"--object-format={hashing}")
    for name in ("edited", "removed", "script", "was-file", "was-directory/x", "long/" + "n" * 200, "staged", "z"):
        parent.write(name)
    parent("add", ".")
    parent.commit()
    parent("update-index", f"--index-version={version}", "--untracked-cache")
    pair = Pair(parent)
    pair.fork("rm", "-r", "removed", "was-file", "was-directory")
    for name in ("edited", "was-file/x", "was-directory", "new/deep/file"):
        pair.fork.write(name, "new\n")
    (pair.fork.path / "script").chmod(0o755)
    (pair.fork.path / "link").symlink_to("z")
    pair.fork("add", ".")
    pair.fork.commit()
    pair.fork("gc")
    parent.write("staged", "ours\n")
    parent.write("intended")
    parent("add", "staged")
    parent("add", "-N", "intended")
    assert pair.merge().kept == ()
    assert (parent.path / ".git/index").read_bytes()[7] == max(3, version)
    assert parent.status() == [" A intended", "M  staged"]


def test_an_unborn_branch_gets_its_first_commit(unborn):
    pair = Pair(unborn)
    tip = pair.fork.commit("src/a")
    pair.merge()
    assert (unborn("rev-parse", "HEAD"), unborn.status()) == (tip, [])


def test_what_was_staged_before_the_fork_gives_way_to_the_forks_commit(parent):
    parent.write("a", "staged\n")
    parent("add", "a")
    pair = Pair(parent)
    pair.fork.commit("a", "finished\n")
    assert (pair.merge().kept, parent.status()) == ((), [])


def test_a_soft_reset_leaves_the_same_things_staged(parent):
    parent.commit("a", "second\n")
    parent.write("a", "third\n")
    parent("add", "a")
    pair = Pair(parent)
    pair.fork("reset", "--soft", "HEAD~")
    assert (pair.merge().kept, parent.status()) == ((), ["M  a"])


def test_an_edit_in_the_second_that_the_index_was_written_is_still_seen(parent):
    parent("config", "core.checkStat", "minimal")
    parent("config", "core.trustCtime", "false")
    os.utime(parent.path / "a", (1000, 1000))
    parent.status()
    pair = Pair(parent)
    parent.write("a", "TEXT\n")
    for name in ("a", ".git/index"):
        os.utime(parent.path / name, (1000, 1000))
    pair.fork.commit()
    pair.merge()
    assert parent.status() == [" M a"]


def stage(name):
    return lambda parent: (parent.write(name, "ours\n"), parent("add", name), (parent.path / name).unlink())


OBSTACLES = {
    "staged in the same file": stage("a"),
    "a file staged where a directory comes": stage("new"),
    "split index": lambda parent: parent("update-index", "--split-index"),
    "sparse index": lambda parent: parent("sparse-checkout", "set", "--sparse-index", "none"),
    "sparse checkout": lambda parent: parent("sparse-checkout", "set", "none"),
    "index.lock": lambda parent: parent.write(".git/index.lock"),
    "the ref's lock": lambda parent: parent.write(".git/refs/heads/main.lock"),
    "merge": lambda parent: parent.write(".git/MERGE_HEAD", parent("rev-parse", "HEAD")),
    "rebase": lambda parent: parent("rebase", "--exec", "false", "HEAD~", check=False),
    "damaged index": lambda parent: parent.write(".git/index", "DIRC" * 20),
}


@pytest.mark.parametrize("obstacle", OBSTACLES)
def test_a_branch_stays_where_it_is_if_its_index_cannot_follow(parent, obstacle):
    old, pair = parent.commit(), Pair(parent)
    pair.fork.commit("a", "theirs\n")
    new = pair.fork.commit("new/file")
    OBSTACLES[obstacle](pair.parent)
    index = (pair.parent.path / ".git/index").read_bytes()
    pair.merge(check=obstacle != "damaged index")
    assert pair.parent.refs() == {"heads/main": old, "cbfs/fork/heads/main": new}
    assert (pair.parent.path / ".git/index").read_bytes() == index


def test_the_next_merge_moves_the_branch_once_the_lock_is_gone(pair):
    tip = pair.fork.commit()
    pair.parent.write(".git/index.lock")
    pair.merge()
    (pair.parent.path / ".git/index.lock").unlink()
    pair.update()
    pair.merge()
    assert (pair.parent.refs(), pair.fork.refs(), pair.parent.status()) == ({"heads/main": tip},) * 2 + ([],)


@pytest.mark.parametrize("name", [".git", "..", "a/b"])
def test_a_tree_that_git_would_not_check_out_stays_out_of_the_index(pair, name):
    entry = b"100644 %s\0%s" % (name.encode(), bytes.fromhex(pair.fork("rev-parse", "HEAD:a")))
    tree = pair.fork("hash-object", "-w", "-t", "tree", "--literally", "--stdin", input=entry)
    pair.fork("update-ref", "HEAD", pair.fork("commit-tree", "-p", "HEAD", "-m", "odd", tree))
    assert pair.merge(check=False).kept
    assert pair.parent.status() == []


def test_a_linked_worktrees_index_follows_its_branch(pair, tmp_path):
    pair.fork("checkout", "-b", "side")
    pair.parent("worktree", "add", "-b", "side", "../linked")
    linked, tip = Repository(tmp_path / "linked"), pair.fork.commit("a", "changed\n")
    pair.merge()
    assert (linked("rev-parse", "HEAD"), linked("diff", "--cached")) == (tip, "")


@pytest.mark.parametrize("detached", [False, True])
def test_a_submodule_moves_with_its_superproject(parent, tmp_path, detached):
    parent("clone", "--template=", ".", "../library")
    parent("submodule", "add", "../library", "third/library")
    parent("commit", "-m", "add")
    if detached:
        parent("-C", "third/library", "checkout", "--detach")
    pair = Pair(parent)
    tip = Repository(pair.fork.path / "third/library").commit("a", "changed\n")
    pair.fork("commit", "-am", "move")
    pair.merge()
    inner = Repository(parent.path / "third/library")
    inner("fsck", "--strict")
    assert (inner("rev-parse", "HEAD"), inner.refs("refs/cbfs/"), inner.status(), parent.status()) == (tip, {}, [], [])
