import errno
import os

from tests.support.machine import refused, run
from tests.support.trees import describe, make_varied_tree


def on(cbfs, mount):
    return lambda *arguments, **options: cbfs(*arguments, "--volume", mount.volume, **options).stdout.decode()


def test_one_restore_undoes_rm_rf_in_a_live_mount(cbfs, mount):
    command = on(cbfs, mount)
    make_varied_tree(mount / "project")
    command("snapshot", "create", "before")
    before = describe(mount)
    working_directory = os.open(mount / "project/deep", os.O_RDONLY)
    mount.shell("chmod -R u+w project; rm -rf project; echo unsent > later")

    command("restore", "before")
    assert describe(mount) == before
    (mount / "project/deep/works").touch()
    os.close(working_directory)
    assert "[before]" in command("log")
    command(
        "restore",
        str(next(e["commit"] for e in cbfs.json("log", "--volume", mount.volume) if "Restore" in e["message"]) - 1),
    )
    assert os.listdir(mount) == ["later"]


def test_restoring_a_path_leaves_the_rest_alone(cbfs, mount):
    command = on(cbfs, mount)
    mount.shell("mkdir -m 700 a; mkdir a/b; echo 1 | tee a/b/edited a/b/moved a/b/linked > other; ln a/b/linked a/twin")
    command("snapshot", "create", "old")
    old = describe(mount / "a/b")
    mount.shell("echo 2 | tee a/b/edited a/b/added > other; mv a/b/moved elsewhere; echo 2 >> elsewhere; rm a/b/linked")

    command("restore", "old", mount / "a/b")
    assert describe(mount / "a/b") == old
    assert mount.shell("cat other elsewhere").split() == ["2", "1", "2"]
    assert os.path.samefile(mount / "a/b/linked", mount / "a/twin")
    mount.shell("rm -r a")
    command("restore", "old", "a/b/edited")
    assert (mount / "a").stat().st_mode & 0o777 == 0o700
    (mount / "a/b/edited").unlink()
    assert b"Restored a/b/edited in" in cbfs("restore", "old", "edited", cwd=mount / "a/b").stderr
    assert "empty" in cbfs.refusal("restore", "old", "", code=2)
    assert mount.shell("find a | sort").split() == ["a", "a/b", "a/b/edited"]
    assert "is not in commit" in cbfs.refusal("restore", "old", "elsewhere", "--volume", mount.volume, code=3)
    assert "cbfs log" in cbfs.refusal("restore", "absent", "--volume", mount.volume, code=3)


def test_diff_lists_paths_and_its_patch_applies(cbfs, mount, tmp_path):
    command = on(cbfs, mount)
    mount.shell("mkdir d; seq 100 | tee edited saved gone touched mode d/inner > 'a space'; printf '\\0' > binary")
    command("snapshot", "create", "old")
    mount.shell(
        "echo more >> edited; sed -i s/50/fifty/ saved; rm gone; touch touched; chmod 700 mode; mv d e;"
        "printf 'no newline' > added; echo x >> 'a space'; echo >> binary"
    )
    assert command("diff", "old").splitlines() == [
        "M  a space", "A  added", "M  binary", "R  d/ -> e/", "M  edited", "D  gone", "P  mode", "M  saved",
    ]  # fmt: skip
    assert command("diff", "HEAD", "HEAD") == ""
    assert {"change": "renamed", "path": "e", "old_path": "d", "is_directory": True} in cbfs.json(
        "diff", "old", "--volume", mount.volume
    )

    patch = command("diff", "old", "--patch")
    assert "Binary files a/binary and b/binary differ" in patch
    cbfs.mount("--at", "old", volume=mount.volume).shell(f"cp -r . '{tmp_path}/copy'")
    run(["git", "apply"], cwd=tmp_path / "copy", input=patch.replace("Binary files", "Skipped").encode())
    for name in ("edited", "saved", "added", "a space"):
        assert (tmp_path / "copy" / name).read_bytes() == (mount / name).read_bytes()
    assert not (tmp_path / "copy/gone").exists()


def test_a_mount_at_a_commit_is_read_only_and_stays_there(cbfs, volume):
    mount = cbfs.mount("--sync-interval", "1h", volume=volume)
    (mount / "file").write_text("then")
    root = mount.commit()["root"]
    past = cbfs.mount("--at", root, "--sync-interval", "1", volume=mount.volume)
    (mount / "file").write_text("now")
    cbfs("commit", mount, "-m", "a note")
    past.pull()
    assert (past / "file").read_text() == "then"
    refused(errno.EROFS, (past / "file").write_text, "x")
    past.unmount()
    assert (cbfs.mount("--at", "2", volume=mount.volume) / "file").read_text() == "now"
    newest = cbfs.json("log", "--volume", mount.volume)[0]
    assert (newest["commit"], newest["message"], newest["changed"]) == (2, "a note", 1)


def test_snapshots_are_listed_and_deleted(cbfs, volume):
    cbfs("put", "-", "file", "--volume", volume, "--no-commit", input=b"staged")
    made = cbfs.json("snapshot", "create", "--volume", volume)
    cbfs("snapshot", "create", "empty", "--at", "0", "--volume", volume)
    assert [(each["name"], each["commit"]) for each in cbfs.json("snapshot", "list", "--volume", volume)] == [
        ("empty", 0),
        (made["name"], 1),
    ]
    cbfs("snapshot", "delete", made["name"], "--volume", volume)
    assert cbfs("snapshot", "list", "--volume", volume).stdout.split()[:3] == [b"empty", b"commit", b"0"]


def test_sed_is_one_change_and_holes_in_a_mount_or_a_pipe_are_not_stored(cbfs, mount):
    command = on(cbfs, mount)
    mount.shell("echo a > f; printf x | dd of=sparse bs=1 seek=32M status=none")
    mount.commit()
    mount.shell("sed -i s/a/b/ f")
    mount.commit()
    assert "+0 ~1 -0" in command("log", "-n", "1")
    command("put", mount / "sparse", "copy")
    command("put", "-", "staged", "--no-commit", input=bytes(2**23) + b"x")
    command("commit")
    assert [(mount / name).stat().st_blocks for name in ("copy", "staged")] == [1, 1]
    assert (mount / "staged").read_bytes() == bytes(2**23) + b"x"


def test_commands_say_that_a_commit_has_expired(new_machine):
    cbfs = new_machine(parameters={"released_object_retention": 0})
    for text in (b"old", b"new"):
        cbfs("put", "-", "file", input=text)
    assert [entry["expired"] for entry in cbfs.json("log")] == [False, True]
    assert "(expired)" in cbfs("log").stdout.decode()
    for arguments in (
        ("diff", "1"),
        ("snapshot", "create", "--at", "1"),
        ("mount", "old", "--at", "1"),
    ):
        assert "commit 1 has expired" in cbfs.refusal(*arguments, code=3)
    result = cbfs("log", "file")
    assert (len(result.stdout.splitlines()), b"Commit 1 has expired" in result.stderr) == (1, True)
