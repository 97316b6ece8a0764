"""Forks from the command line and from a program, with real mounts and real git."""

import sqlite3
from contextlib import closing

import pytest
import trio

from cbfs import MergeConflictError, connect
from cbfs.home import connection

PROJECT = """
    git init -qb main project; cd project
    seq 1 40 > numbers; echo 'out/' > .gitignore
    printf 'out/sum: numbers\\n\\tmkdir -p out; cksum < numbers > out/sum\\n' > Makefile
    git add .; git commit -qm start
"""
IDLE = "--sync-interval", "1h"


@pytest.fixture
def mount(cbfs, volume):
    return cbfs.mount(*IDLE, volume=volume)


def forked(cbfs, volume, name):
    cbfs("fork", "create", name, "--volume", volume)
    return cbfs.mount("--fork", name, *IDLE, volume=volume)


def test_three_forks_each_build_and_commit_and_two_are_merged(cbfs, volume, mount, tmp_path):
    mount.shell(PROJECT)
    forks = {name: forked(cbfs, volume, name) for name in ("a", "b", "c")}
    for line, (name, fork) in zip((2, 38, 20), forks.items(), strict=True):
        fork.shell(f"cd project; sed -i '{line}s/.*/{name}/' numbers; make -s; git commit -qam {name}")
    forks["a"].shell("echo 'touch ran' > project/.git/hooks/post-commit; chmod +x project/.git/hooks/post-commit")
    here = {"cwd": mount / "project"}

    listing = cbfs("fork", "diff", "a", "--name-status", **here)
    assert [line.split()[1] for line in listing.stdout.splitlines()[:2]] == [
        b"project/.git/hooks/post-commit",
        b"project/numbers",
    ]
    (tmp_path / "b.patch").write_bytes(cbfs("fork", "diff", "b", "--patch", **here).stdout)
    mount.shell(f"cd project; git apply --check {tmp_path}/b.patch")

    assert cbfs.json("fork", "merge", "a", **here)["left_out"] == ["project/.git/hooks/post-commit"]
    assert mount.shell("cd project; git status --porcelain; git log --format=%s") == "a\nstart\n"
    merged = cbfs.json("fork", "merge", "b", **here)
    assert [each["kept_as"] for each in merged["kept_refs"]] == ["refs/cbfs/b/heads/main"]
    checks = (
        "git fsck --strict 2>&1; git status --porcelain; git log --all --format=%s | sort; sed -n '2p;20p;38p' numbers"
    )
    assert mount.shell(f"cd project; {checks}") == " M numbers\na\nb\nstart\na\n20\nb\n"
    mount.shell("cd project; make -s; cksum < numbers | cmp - out/sum")

    assert "cbfs unmount" in cbfs.refusal("fork", "delete", "c", code=7, **here)
    for fork in forks.values():
        fork.unmount()
    assert "--force" in cbfs.refusal("fork", "delete", "c", code=7, **here)
    assert "leaves out, such as project/.git/hooks" in cbfs.refusal("fork", "delete", "a", code=7, **here)
    for arguments in (["a", "--force"], ["b"], ["c", "--force"]):
        cbfs("fork", "delete", *arguments, **here)
    assert (cbfs.json("fork", "list", **here), list((cbfs.home.caches / volume).glob("*@*"))) == ([], [])
    cbfs("verify", "--volume", volume)


def test_a_repository_that_a_fork_moved_packed_or_cloned_comes_out_whole(cbfs, volume, mount):
    mount.shell(f"{PROJECT} git branch other; git branch old; git tag v1")
    fork = forked(cbfs, volume, "try")
    fork.shell("mv project app; git -C app branch -qD old; git -C app gc -q; git clone -q app clone")
    fork.shell("cd app; echo fork > fork; git add .; git commit -qm fork")
    mount.shell("cd project; echo parent > parent; git add .; git commit -qm parent")
    cbfs("fork", "merge", "try", cwd=mount)
    mount.shell("cd app; git merge -q -s ours --no-commit refs/cbfs/try/heads/main; git add -A; git commit -qm both")
    checks = "git fsck --strict 2>&1; git status --porcelain; git branch --format='%(refname:short)'; git tag"
    checks += "; git log --format=%s | sort; git -C ../clone remote"
    assert mount.shell(f"cd app; {checks}").split() == [
        "main",
        "other",
        "v1",
        "both",
        "fork",
        "parent",
        "start",
        "origin",
    ]


def test_a_forks_dead_mount_is_replaced_by_that_fork(cbfs, volume, mount):
    fork = forked(cbfs, volume, "try")
    fork.kill()
    assert f"Mounted fork try of {volume}".encode() in cbfs("mount", fork).stderr


def test_inside_a_forks_mount_a_command_means_that_fork_and_that_place(cbfs, volume, mount):
    mount.shell("mkdir src; echo parent > src/file")
    fork = forked(cbfs, volume, "try")
    here = {"cwd": fork / "src"}
    cbfs("put", "-", "note", input=b"note", **here)
    cbfs("put", "-", "staged", "--no-commit", input=b"staged", **here)
    assert (volume, "try") in [(each["volume"], each["fork"]) for each in cbfs.status()["unsent"]]
    cbfs("rm", "file", **here)
    assert cbfs("ls", **here).stdout == b"note\nstaged\n"
    assert cbfs("ls", "--fork", "", **here).stdout == b"file\n"
    assert cbfs("get", "src/note", "-", "--volume", volume, "--fork", "try").stdout == b"note"
    assert b"from the volume's root" in cbfs("ls", "--volume", volume, cwd=mount / "src").stderr
    assert "is not in the volume" in cbfs.refusal("undo", "typo", code=3, **here)
    assert "leads out" in cbfs.refusal("ls", "../..", code=2, **here)
    assert [each["fork"] for each in cbfs.json("log", "-n", "1", **here)] == ["try"]
    assert cbfs.json("fork", "create", "inner", **here)["parent"] == "try"
    cbfs("fork", "merge", "try", "note", **here)
    assert mount.shell("ls src") == "file\nnote\n"
    cbfs("run", "--attach", f"{volume}@inner:src:rw=out", "--", "sh", "-c", "echo job > out/job")
    assert [each["path"] for each in cbfs.json("fork", "diff", "inner", **here)] == ["src/job"]


def test_a_conflict_exits_7_with_the_files_and_the_ways_on(cbfs, volume, mount):
    mount.shell("echo base > file")
    with closing(sqlite3.connect(mount / "app.db", isolation_level=None)) as database:
        database.executescript("pragma journal_mode=wal; create table t(x)")
    fork = forked(cbfs, volume, "try")
    mount.shell("echo ours > file")
    fork.shell("echo theirs > file; echo new > new")
    ours, theirs = (sqlite3.connect(each / "app.db", isolation_level=None) for each in (mount, fork))
    with closing(theirs):
        with closing(ours):
            ours.execute("insert into t values ('ours')")
        theirs.execute("insert into t values ('theirs')")
        message = cbfs("fork", "merge", "try", expect=7, cwd=mount).stderr.decode()
        assert all(word in message for word in ("app.db: ", "file: ", "--markers", "--ours", "--theirs", "fork update"))
        assert mount.shell("ls; cat file") == "app.db\nfile\nours\n"
        cbfs("fork", "merge", "try", "app.db", "--theirs", cwd=mount)
    with closing(sqlite3.connect(mount / "app.db")) as database:
        assert database.execute("select x from t").fetchall() == [("theirs",)]
    cbfs("fork", "merge", "try", "--markers", cwd=mount)
    assert (mount / "file").read_text() == f"<<<<<<< {volume}\nours\n=======\ntheirs\n>>>>>>> try\n"
    cbfs("undo", cwd=mount)
    assert mount.shell("ls; cat file") == "app.db\nfile\nours\n"


@pytest.mark.logs_errors
def test_bad_names_and_flags_are_refused_with_the_cure(cbfs, volume):
    cbfs("fork", "create", "try", "--volume", volume)
    for arguments, code, words in (
        (("fork", "create", "try"), 7, "choose another name"),
        (("fork", "create", "a/b"), 2, "not a fork name"),
        (("fork", "create", "x.lock"), 2, "not a fork name"),
        (("fork", "create", "new", "--fork", "none"), 3, "cbfs fork list"),
        (("fork", "merge", "try", "--ours", "--theirs"), 2, "just one"),
        (("fork", "merge", "try", "typo"), 3, "typo is not in"),
        (("mount", "nowhere", "--fork", "none"), 3, "no fork named none"),
    ):
        assert words in cbfs.refusal(*arguments, "--volume", volume, code=code)


@pytest.mark.logs_errors
def test_unsent_changes_outlive_a_fork_that_was_deleted_elsewhere(cbfs, volume, mount):
    async def delete_as_another_machine():
        async with connection.connect(cbfs.home) as client:
            await (await client.forks(volume)).delete("try", force=True)

    mount.shell("echo old > old")
    fork = forked(cbfs, volume, "try")
    fork.shell("echo more >> old; echo only copy > work")
    trio.run(delete_as_another_machine)
    assert b"cbfs fork create try" in fork.unmount(expect=9).stderr
    cbfs("fork", "create", "try", "--volume", volume)
    cbfs("commit", "--volume", volume, "--fork", "try")
    fork.attach()
    assert fork.shell("cat old work") == "old\nmore\nonly copy\n"


def test_a_program_forks_mounts_reviews_and_merges(cbfs, volume, mount, tmp_path):
    mount.shell("echo unsent > file")
    with connect(cbfs.home.path) as client:
        forks = client.forks(volume)
        forks.create("try")
        forks.mount("try", tmp_path / "try")
        (tmp_path / "try/file").write_text("fork\n")
        assert [change.path for change in forks.diff("try").changes] == ["file"]
        mount.shell("echo parent > file")
        with pytest.raises(MergeConflictError) as raised:
            forks.merge("try")
        assert [conflict.path for conflict in raised.value.conflicts] == ["file"]
        forks.merge("try", resolve="theirs")
        assert (mount / "file").read_text() == "fork\n"
        with pytest.raises(OSError, match="is mounted"):
            forks.delete("try")
        forks.unmount(tmp_path / "try")
        assert forks.delete("try").is_merged
