import os
import random

import pytest

from cbfs.errors import ConflictError
from tests.support.repository_merges import Pair, Repository

MAIN_KEPT = (("refs/heads/main", "refs/cbfs/fork/heads/main"),)


def assert_settled(pair):
    """After one round, more merges in either direction change nothing."""
    pair.update()
    before = pair.parent.refs(), pair.fork.refs(), pair.parent.stashes(), pair.fork.stashes()
    pair.merge()
    assert not pair.update().changed
    assert not pair.merge().changed
    assert (pair.parent.refs(), pair.fork.refs(), pair.parent.stashes(), pair.fork.stashes()) == before


@pytest.mark.parametrize("packing", ["", "fork", "parent", "fork parent"])
def test_refs_that_only_the_source_moved_follow_it(pair, packing):
    pair.fork.commit("a", "changed\n")
    pair.fork("tag", "-a", "-m", "one", "v1")
    pair.fork("branch", "topic/x")
    pair.fork("update-ref", "refs/remotes/origin/main", "HEAD")
    pair.fork("symbolic-ref", "refs/remotes/origin/HEAD", "refs/remotes/origin/main")
    for side in packing.split():
        getattr(pair, side)("gc", "--prune=now")
    result = pair.merge()
    assert (result.changed, result.kept, result.replaced) == (True, (), ())
    assert pair.parent.refs() == pair.fork.refs()
    assert pair.parent("symbolic-ref", "refs/remotes/origin/HEAD") == "refs/remotes/origin/main"
    assert pair.parent("reflog", "main") == pair.fork("reflog", "main")
    assert pair.parent("rev-parse", "HEAD@{1}") == pair.parent("rev-parse", "HEAD~")
    assert pair.parent.status() == []
    assert_settled(pair)


def test_a_branch_that_both_moved_stays_apart_until_git_merges_it(pair):
    ours, theirs = pair.parent.commit(), pair.fork.commit("theirs")
    assert pair.merge().kept == MAIN_KEPT
    assert pair.parent.refs() == {"heads/main": ours, "cbfs/fork/heads/main": theirs}
    assert pair.parent.status() == ["?? theirs"]
    assert_settled(pair)
    assert pair.fork.refs() == {"heads/main": theirs, "cbfs/parent/heads/main": ours}

    (pair.parent.path / "theirs").unlink()
    pair.parent("merge", "-m", "merge", "cbfs/fork/heads/main")
    assert pair.merge().kept == ()
    pair.update()
    assert pair.fork.refs() == {"heads/main": pair.parent("rev-parse", "main")}
    assert pair.fork.status() == []


def test_a_kept_ref_holds_the_newest_value_and_loses_no_earlier_one(pair):
    pair.parent.commit()
    pair.fork.commit()
    pair.merge()
    second = pair.fork.commit()
    pair.merge()
    amended = pair.fork.commit(None, "", "--amend")
    assert pair.merge().kept == MAIN_KEPT
    assert pair.parent.refs("refs/cbfs/") == {"fork/heads/main": amended, "fork/2/heads/main": second}
    assert_settled(pair)


def test_a_branch_that_both_moved_follows_a_descendant(pair):
    pair.parent.commit("same")
    pair.fork("pull", "../parent", "main")
    tip = pair.fork.commit()
    assert pair.merge().kept == ()
    assert (pair.parent.refs(), pair.parent.status()) == ({"heads/main": tip}, [])


def test_what_the_source_rewrote_or_deleted_stays_reachable(parent):
    parent("branch", "merged")
    parent("checkout", "-b", "unmerged")
    unmerged = parent.commit()
    parent("checkout", "-b", "fetched", "main")
    parent("update-ref", "refs/remotes/origin/gone", parent.commit())
    parent("checkout", "main")
    parent("branch", "-D", "fetched")
    parent("tag", "-a", "-m", "one", "v1")
    old = parent.commit()
    parent("gc")
    pair = Pair(parent)
    new = pair.fork.commit("a", "amended\n", "--amend")
    pair.fork("branch", "-D", "merged", "unmerged")
    pair.fork("tag", "-d", "v1")
    pair.fork("update-ref", "-d", "refs/remotes/origin/gone")
    pair.fork("reflog", "expire", "--expire=now", "--all")
    pair.fork("gc", "--prune=now")
    assert len(pair.merge().replaced) == 2
    replaced = {"cbfs/fork/replaced/heads/main": old, "cbfs/fork/replaced/heads/unmerged": unmerged}
    assert (parent.refs(), parent.status()) == ({"heads/main": new, **replaced}, [])
    assert parent("rev-parse", "main@{1}") == old
    assert_settled(pair)


def test_what_a_side_dropped_does_not_come_back_to_it(parent):
    old, pair = parent.commit(), Pair(parent)
    parent("reset", "--hard", "HEAD~")
    pair.update()
    pair.merge()
    assert (parent.refs("refs/cbfs/"), pair.fork.refs("refs/cbfs/")) == ({}, {"parent/replaced/heads/main": old})
    assert_settled(pair)


def test_objects_that_the_target_pruned_come_back(parent):
    parent("checkout", "-b", "old")
    parent.commit()
    parent("checkout", "main")
    pair = Pair(parent)
    parent("branch", "-D", "old")
    parent("reflog", "expire", "--expire=now", "--all")
    parent("gc", "--prune=now")
    pair.fork("branch", "revived", "old")
    pair.merge()
    assert set(parent.refs()) == {"heads/main", "heads/revived"}
    assert parent("count-objects").startswith("2 objects")


def test_the_checked_out_branch_is_never_deleted(pair):
    pair.fork("branch", "-m", "trunk")
    pair.merge()
    assert (set(pair.parent.refs()), pair.parent.status()) == ({"heads/main", "heads/trunk"}, [])
    assert pair.parent("symbolic-ref", "HEAD") == "refs/heads/main"
    assert_settled(pair)
    assert set(pair.fork.refs()) == {"heads/trunk"}


def test_a_name_and_a_name_below_it_do_not_collide(parent):
    parent("branch", "renamed")
    pair = Pair(parent)
    parent("branch", "feature")
    parent("branch", "other/x")
    parent("pack-refs", "--all")
    pair.fork("branch", "feature/x")
    pair.fork("branch", "other")
    pair.fork("branch", "-m", "renamed", "renamed/x")
    pair.fork("pack-refs", "--all")
    assert [kept.kept_as for kept in pair.merge().kept] == [
        "refs/cbfs/fork/heads/feature/x",
        "refs/cbfs/fork/heads/other",
    ]
    assert set(parent.refs("refs/heads/")) == {"main", "feature", "other/x", "renamed/x"}
    assert_settled(pair)
    pair.fork("branch", "-m", "other", "other/x/y")
    assert ("refs/heads/other/x/y", "refs/cbfs/fork/2/heads/other/x/y") in pair.merge().kept


def test_tags_that_differ_are_both_kept(pair):
    for side in (pair.parent, pair.fork):
        side("tag", "-a", "-m", side.path.name, "v1")
    pair.merge()
    assert pair.parent.refs()["cbfs/fork/tags/v1"] == pair.fork.refs()["tags/v1"] != pair.parent.refs()["tags/v1"]
    assert_settled(pair)


def test_a_detached_head_is_kept_only_if_no_ref_reaches_it(pair):
    pair.fork("checkout", "--detach")
    assert not pair.merge().changed
    tip = pair.fork.commit()
    assert pair.merge().kept == (("HEAD", "refs/cbfs/fork/HEAD"),)
    assert pair.parent.refs("refs/cbfs/") == {"fork/HEAD": tip}
    assert pair.parent("symbolic-ref", "HEAD") == "refs/heads/main"
    assert_settled(pair)


def stash(repository, text):
    repository.write("a", text)
    repository("stash")
    return repository("rev-parse", "stash")


def test_stash_lists_are_merged(parent):
    shared, dropped = stash(parent, "shared"), stash(parent, "dropped")
    pair = Pair(parent)
    pair.fork("stash", "drop")
    first, second, ours = stash(pair.fork, "first"), stash(pair.fork, "second"), stash(parent, "ours")
    parent("gc")
    pair.merge()
    assert parent.stashes() == [ours, second, first, shared]
    assert parent.refs("refs/cbfs/") == {"fork/stash": second, "fork/replaced/stash": dropped}
    assert_settled(pair)
    pair.fork("stash", "clear")
    pair.merge()
    assert parent.stashes() == []
    assert {ours, second, first, shared} <= parent.reachable()


def test_a_bare_repository_gets_no_index(parent, tmp_path):
    outer = Repository(tmp_path / "outer")
    parent("init", "--bare", "--template=", "../outer/remote.git")
    pair = Pair(outer)
    parent("push", "../fork/remote.git", "main")
    pair.merge(check=False)
    assert Repository(outer.path / "remote.git").refs() == parent.refs()
    assert not (outer.path / "remote.git/index").exists()


@pytest.mark.parametrize("content", ["", "garbage\n", "1" * 40 + "\n", "ref: ../../x\n"])
def test_a_broken_ref_is_not_brought_over(parent, content):
    parent("branch", "side")
    pair, before = Pair(parent), parent.refs()
    for name in ("main", "side", "new"):
        pair.fork.write(f".git/refs/heads/{name}", content)
    assert not pair.merge().changed
    assert parent.refs() == before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("packed-refs", "garbage\n", "packed-refs is malformed; check it"),
        ("refs/heads/x", "1" * 64, "SHA-1 and SHA-256"),
        ("reftable/tables.list", "", "only one side"),
    ],
)
def test_refs_that_cannot_be_understood_are_a_conflict(pair, name, content, message):
    pair.fork.write(f".git/{name}", content)
    with pytest.raises(ConflictError, match=f"git repository .git: .*{message}"):
        pair.merge()


def test_a_reftable_is_taken_whole_unless_both_sides_changed_it(parent):
    def add_table(repository, name):
        repository.write(f".git/reftable/{name}.ref")
        repository.write(".git/reftable/tables.list", f"{name}.ref\n")

    add_table(parent, "first")
    pair = Pair(parent)
    pair.fork.commit()
    add_table(pair.fork, "second")
    assert pair.merge().changed
    assert sorted(os.listdir(parent.path / ".git/reftable")) == ["second.ref", "tables.list"]
    assert parent("ls-files") == pair.fork("ls-files")
    add_table(parent, "third")
    assert not pair.merge().changed
    add_table(pair.fork, "fourth")
    with pytest.raises(ConflictError, match="both sides changed refs"):
        pair.merge()


def random_step(repository, chance):
    branch = chance.choice(["main", "main", "x", "x/y", "z"])
    match chance.randrange(11):
        case 0 | 1 | 2:
            repository.commit()
        case 3:
            repository.commit(None, "", "--amend")
        case 4:
            repository("checkout", "-B", branch, check=False)
        case 5:
            repository("checkout", chance.choice([branch, "--detach"]), check=False)
        case 6:
            repository("branch", "-D", branch, check=False)
        case 7:
            repository("tag", "-f", *chance.choice([(), ("-m", str(chance.random()))]), "v1")
        case 8:
            stash(repository, str(chance.random()))
        case 9:
            repository("stash", "drop", check=False)
        case 10:
            repository("reflog", "expire", "--expire=now", "HEAD", *repository.refs("refs/heads/"), check=False)
            repository(*chance.choice([("gc", "--prune=now"), ("pack-refs", "--all")]))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ.get("CBFS_TEST_SEEDS", 3))))
def test_random_histories_lose_no_commit_and_stage_nothing(pair, seed):
    chance, sides = random.Random(seed), (pair.parent, pair.fork)
    seen = pair.parent.reachable()
    for _ in range(4):
        for _ in range(7):
            random_step(chance.choice(sides), chance)
        source, target = chance.sample(sides, 2)
        # A commit that the target once had and then dropped need not come back.
        needed, head = (
            target.reachable() | (source.reachable() - seen),
            target("symbolic-ref", "-q", "HEAD", check=False),
        )
        merge = pair.merge if source is pair.fork else pair.update
        merge()
        assert needed <= target.reachable()
        assert target("symbolic-ref", "-q", "HEAD", check=False) == head
        assert target("diff", "--cached", "--name-only") == ""
        assert not merge().changed
        seen |= source.reachable()
    pair.merge()
    assert_settled(pair)
