import os
import shlex

MAKEFILE = "out: main.c\n\tcp main.c out\n"


def follow_hint(cbfs, result, **options):
    return cbfs(*shlex.split(result.stderr.decode().rpartition("To undo this: cbfs ")[2]), **options)


def test_undo_in_a_fork_makes_make_rebuild_and_leaves_the_rest_alone(cbfs, volume):
    parent = cbfs.mount("--sync-interval", "1h", volume=volume)
    parent.shell(
        f"mkdir 'my app'; echo 1 > other; cd 'my app'; printf %s '{MAKEFILE}' > Makefile; echo good > main.c;"
        "echo out > .gitignore; git init -q --template=; git add .; git commit -qm first; make -s"
    )
    cbfs("fork", "create", "try", "--volume", volume)
    mount = cbfs.mount("--fork", "try", "--sync-interval", "1h", volume=volume, env={"CBFS_DEVICE": "lap\x1btop"})
    app = mount / "my app"
    assert b"Nothing to undo for my app in fork try" in cbfs("undo", cwd=app).stderr
    mount.shell("cd 'my app'; echo broken > main.c")
    mount.commit()
    mount.shell("echo 2 > other; cd 'my app'; make -s; touch added")
    listed = cbfs("undo", "--dry-run", cwd=app).stdout.splitlines()
    assert listed[:2] == [b"D  my app/added", b"M  my app/main.c"]
    assert (app / "main.c").read_text() == "broken\n"

    # The output is left alone, as one in a build directory elsewhere would be.
    result = cbfs("undo", "main.c", cwd=app)
    assert mount.shell("cd 'my app'; cat out; make -s; cat out").split() == ["broken", "good"]
    follow_hint(cbfs, result, cwd=app)
    assert mount.shell("cd 'my app'; make -s; cat out") == "broken\n"
    held = os.open(app, os.O_RDONLY)
    try:
        undone = cbfs.json("undo", "--since", "1h", cwd=app)
        assert sorted(os.listdir(held)) == [".git", ".gitignore", "Makefile", "main.c", "out"]
    finally:
        os.close(held)
    assert (undone["path"], undone["since"], undone["reached_origin"]) == ("/my app", 1, True)
    assert mount.shell("cat other; cd 'my app'; git status --short; make").split() == ["2", "cp", "main.c", "out"]

    log = cbfs.json("log", "main.c", cwd=app)
    assert [(each["action"], each["fork"]) for each in log] == [*[("undo", "try")] * 3, ("edit", "try"), ("edit", None)]
    assert "(lap\\x1btop, fork try: my app/main.c)" in cbfs("log", "main.c", "-n", "4", cwd=app).stdout.decode()
    assert cbfs("get", "main.c", "-", "--at", "2", cwd=app).stdout == b"broken\n"
    assert b"added" in cbfs("ls", "--at", "3", cwd=app).stdout
    assert "my app/added is not in commit 1" in cbfs.refusal("ls", "added", "--at", "1", cwd=app, code=3)
    past = cbfs.mount("--fork", "try", "--at", "0s ago", volume=volume)
    assert (past / "other").read_text() == "2\n"


def test_which_place_undo_and_restore_mean(cbfs, mount):
    on_volume = ("--volume", mount.volume)
    for arguments in ((), (".",)):
        assert "not in a mount" in cbfs.refusal("undo", *arguments, code=2)
    assert "in the future" in cbfs.refusal("undo", "--since", "2999-01-01", *on_volume, code=2)
    mount.shell("mkdir new; echo 1 | tee new/file other")
    result = cbfs("undo", cwd=mount / "new")
    assert mount.shell("find . | sort").split() == [".", "./new", "./other"]
    follow_hint(cbfs, result)
    cbfs("snapshot", "create", "whole", *on_volume)
    mount.shell("rm -r new")

    preview = cbfs("restore", "whole", "--dry-run", *on_volume)
    assert (preview.stdout.split()[:2], os.listdir(mount)) == ([b"A", b"new/file"], ["other"])
    started = (mount / ".").stat().st_mtime_ns
    result = cbfs("restore", "whole", "new", "--touch", cwd=mount)
    assert (mount / "new/file").stat().st_mtime_ns > started
    assert b"`cbfs restore whole .`" in cbfs("restore", "whole", "--dry-run", *on_volume, cwd=mount / "new").stderr
    follow_hint(cbfs, result)
    assert os.listdir(mount) == ["other"]
