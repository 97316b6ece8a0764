"""What tools expect of files, and other filesystems have got wrong."""

import ctypes
import errno
import mmap
import os
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing

import pytest

from tests.support.machine import refused
from tests.support.trees import describe, noise
from tests.support.waiting import wait_until


def spool_size(mount):
    return sum(path.stat().st_size for path in (mount.cache / "spool").iterdir())


def test_times_never_move(mount, tmp_path):
    (tmp_path / "Makefile").write_text("out: in\n\tcp in out\n")
    for name, nanoseconds in (("in", 1_700_000_000_123_456_789), ("out", 1_700_000_000_123_456_790)):
        (tmp_path / name).write_bytes(noise(5000))
        os.utime(tmp_path / name, ns=(nanoseconds, nanoseconds))
    mount.shell(f"rsync -a --modify-window=-1 '{tmp_path}/' copy/; cp -p '{tmp_path}/in' single")
    quiet = f"rsync -ai --modify-window=-1 '{tmp_path}/' copy/; tar cf - copy 2>&1 >/dev/null; cd copy; make -q"
    change_times = [path.stat().st_ctime_ns for path in sorted(mount.path.rglob("*"))]
    for step in (mount.commit, mount.go_cold):
        step()
        assert mount.shell(quiet) == ""
        assert (mount / "single").stat().st_mtime_ns == 1_700_000_000_123_456_789
        assert [path.stat().st_ctime_ns for path in sorted(mount.path.rglob("*"))] == change_times


def test_a_file_that_is_still_open_has_its_size_through_a_second_handle(mount):
    with open(mount / "file", "wb", buffering=0) as file:
        file.write(noise(300_001))
        assert (mount / "file").stat().st_size == 300_001
        assert (mount / "file").read_bytes() == noise(300_001)


def test_appends_to_a_cold_file_keep_its_content_and_whole_lines(mount):
    (mount / "log").write_text("old line\n" * 1000)
    mount.go_cold()
    mount.shell("for w in 1 2 3 4; do (for n in $(seq 500); do echo $w $n >> log; done) & done; wait")
    mount.go_cold()
    lines = (mount / "log").read_text().splitlines()
    assert lines[:1000] == ["old line"] * 1000
    assert sorted(lines[1000:]) == sorted(f"{writer} {number}" for writer in range(1, 5) for number in range(1, 501))


def test_a_shorter_overwrite_leaves_no_tail(mount):
    for name in ("shorter", "emptied"):
        (mount / name).write_bytes(noise(100_000))
    mount.commit()
    mount.shell("echo new > shorter; : > emptied")
    mount.go_cold()
    assert ((mount / "shorter").read_bytes(), (mount / "emptied").stat().st_size) == (b"new\n", 0)


def test_saving_by_rename_during_a_slow_upload_is_atomic(cbfs, mount):
    (mount / "file").write_bytes(noise(3000, -1))
    seen, done = set(), threading.Event()

    def read():
        while not done.is_set():
            try:
                seen.add(len((mount / "file").read_bytes()))
            except OSError as error:
                seen.add(error.errno)

    def save(numbers):
        for number in numbers:
            (mount / "file.tmp").write_bytes(noise(3000, number))
            os.rename(mount / "file.tmp", mount / "file")

    reader = threading.Thread(target=read)
    reader.start()
    try:
        with cbfs.cluster_frozen():
            mount.begin_commit()
            save(range(100))
        commits = threading.Thread(target=lambda: [mount.commit() for _ in range(5)])
        commits.start()
        save(range(100, 200))
        while commits.is_alive():
            save(range(100, 200))
    finally:
        done.set()
        reader.join()
    mount.go_cold()
    assert (seen, os.listdir(mount), (mount / "file").read_bytes()) == ({3000}, ["file"], noise(3000, 199))


def test_a_directory_removed_before_it_syncs_never_comes_back(cbfs, mount):
    mount.shell("mkdir first; mv first second; rmdir second; mkdir third")
    with cbfs.cluster_frozen():
        mount.begin_commit()
        mount.shell("mv third fourth; rmdir fourth")
    mount.commit()
    assert os.listdir(mount) == []
    mount.go_cold()
    assert os.listdir(mount) == []


@pytest.mark.parametrize("ending", ["close", "crash"])
def test_an_unlinked_file_works_until_it_is_closed_and_then_gives_its_space_back(mount, ending):
    free = os.statvfs(mount).f_bfree
    with open(mount / "file", "w+b", buffering=0) as file:
        file.write(noise(2**20))
        mount.commit()
        os.unlink(mount / "file")
        file.write(noise(2**20, 1))
        mount.commit()
        file.truncate(2**20 + 5)
        os.fchmod(file.fileno(), 0o400)
        status = os.fstat(file.fileno())
        assert (status.st_nlink, status.st_mode & 0o777, status.st_size) == (0, 0o400, 2**20 + 5)
        assert os.pread(file.fileno(), 2**21, 0) == noise(2**20) + noise(2**20, 1)[:5]
        assert os.statvfs(mount).f_bfree < free
        if ending == "crash":
            mount.kill()
            with pytest.raises(OSError, match=r"not connected|connection abort"):
                file.close()
            mount.attach()
    wait_until(lambda: os.statvfs(mount).f_bfree == free and mount.commit() and spool_size(mount) == 0)


def test_an_inode_keeps_its_number_so_git_rereads_nothing(mount):
    mount.shell("mkdir repository; cd repository; git init -q; head -c 9000 /dev/urandom > file")
    mount.shell("cd repository; touch -d '1 hour ago' file; git add file; git commit -qm first")
    number = (mount / "repository/file").stat().st_ino
    mount.commit()
    os.rename(mount / "repository", mount / "moved")
    mount.go_cold()
    assert (mount / "moved/file").stat().st_ino == number < 2**53
    # `diff-files` lists a file if any stat field differs from the index, without reading it.
    assert mount.shell("cd moved; git diff-files --name-only") == ""


def test_hard_links_share_one_inode(mount):
    mount.shell("echo one > a; ln a b; ln a c")
    mount.commit()
    mount.shell("echo two >> b; rm a")
    mount.go_cold()
    b, c = (mount / "b").stat(), (mount / "c").stat()
    assert (b.st_ino, b.st_nlink, (mount / "c").read_text()) == (c.st_ino, 2, "one\ntwo\n")


def renameat2(source, target, flags):
    here = -100
    if ctypes.CDLL(None, use_errno=True).renameat2(here, bytes(source), here, bytes(target), flags):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def test_rename_flags_are_obeyed(mount):
    mount.shell("echo a > a; echo b > b; mkdir -p full/inner empty other")
    refused(errno.EEXIST, renameat2, mount / "a", mount / "b", 1)
    refused(errno.ENOENT, renameat2, mount / "a", mount / "absent", 2)
    refused(errno.ENOTEMPTY, os.rename, mount / "empty", mount / "full")
    renameat2(mount / "a", mount / "other/a", 1)
    renameat2(mount / "other/a", mount / "full", 2)
    mount.go_cold()
    assert ((mount / "full").read_text(), os.listdir(mount / "other/a")) == ("a\n", ["inner"])
    assert [(mount / name).stat().st_nlink for name in (".", "other")] == [4, 3]


INSERT_ROWS = """
import sqlite3, sys
database = sqlite3.connect("db", timeout=100, isolation_level=None)
for number in range(150):
    database.execute("insert into rows values (?, ?, randomblob(2000))", (sys.argv[1], number))
"""


def test_two_processes_share_a_database_in_wal_mode(mount):
    with closing(sqlite3.connect(mount / "db")) as database:
        assert database.execute("pragma journal_mode=wal").fetchone() == ("wal",)
        database.execute("create table rows (writer, number, padding)")
    writers = [subprocess.Popen([sys.executable, "-c", INSERT_ROWS, name], cwd=mount) for name in "ab"]
    while any(writer.poll() is None for writer in writers):
        mount.commit()
    assert [writer.returncode for writer in writers] == [0, 0]
    mount.go_cold()
    assert mount.shell("sqlite3 db 'select count(*) from rows; pragma integrity_check'").split() == ["300", "ok"]


def test_bytes_written_through_a_mapping_after_close_are_committed(cbfs, mount):
    (mount / "file").write_bytes(bytes(10_000))
    with open(mount / "file", "r+b") as file:
        mapped = mmap.mmap(file.fileno(), 0)
    with mapped:
        mapped[5000:5005] = b"first"
        cbfs("commit", mount)
        assert cbfs("get", "file", "-", "--volume", mount.volume).stdout[5000:5005] == b"first"
        mapped[9000:9006] = b"second"
    mount.go_cold()
    assert (mount / "file").read_bytes().replace(b"\0", b"") == b"firstsecond"


def test_usage_figures_are_real_and_a_hole_costs_nothing(cbfs, mount):
    before = os.statvfs(mount)
    (mount / "data").write_bytes(noise(2**20))
    mount.shell("truncate -s 10G hole")
    for step in (mount.commit, mount.go_cold):
        step()
        after = os.statvfs(mount)
        assert mount.shell("du -k data hole").split() == ["1024", "data", "0", "hole"]
        assert (before.f_bfree - after.f_bfree) * after.f_frsize == 2**20
        assert (after.f_blocks * after.f_frsize, after.f_files - after.f_ffree) == (100 * 2**30, 3)
    assert cbfs.json("volume", "info", mount.volume)["raw_size_bytes"] < 2**20 + 10_000
    assert mount.shell("tail -c 3 hole | od -An -tx1; stat -c %s hole").split() == ["00"] * 3 + [str(10 * 2**30)]


def test_unlinking_while_listing_sees_each_name_once(mount):
    names = [f"entry-{number}" for number in range(5000)]
    (mount / "d").mkdir()
    for name in names:
        os.mknod(mount / "d" / name)
        if name == "entry-2500":
            mount.commit()
    seen = []
    for entry in os.scandir(mount / "d"):
        seen.append(entry.name)
        os.unlink(entry)
        if len(seen) == 1000:
            mount.commit()
    assert sorted(seen) == sorted(names)
    os.rmdir(mount / "d")


def test_odd_names_stay_distinct_in_every_command(cbfs, mount, tmp_path):
    names = [b"\xff\xfe", b"two\nlines", "caf\u00e9".encode(), "cafe\u0301".encode(), b"\x1b[31m[red]", b"-dash"]
    for name in names:
        (mount / os.fsdecode(name)).write_bytes(name)
    mount.go_cold()
    assert sorted(os.listdir(os.fsencode(mount))) == sorted(names)

    def run(command, *arguments):
        return cbfs(command, "--volume", mount.volume, *arguments, env={"LC_ALL": "C"}).stdout

    assert sorted(os.fsencode(entry["name"]) for entry in cbfs.json("ls", "--volume", mount.volume)) == sorted(names)
    for listing in (run("ls", "-l"), run("diff", "0")):
        assert (len(listing.splitlines()), b"\x1b" in listing) == (len(names), False)
    assert run("diff", "0", "--patch").count(b"+++ ") == len(names)
    run("get", "/", tmp_path / "out")
    assert describe(tmp_path / "out") == describe(mount)
    run("rm", "--", *names)
    run("put", tmp_path / "out" / os.fsdecode(names[0]))
    run("restore", "1", names[1])
    run("log")
    assert sorted(os.listdir(os.fsencode(mount))) == sorted(names[:2])


def test_long_names_paths_and_targets(mount):
    deep = mount.path.joinpath(*["n" * 255] * 10)
    deep.mkdir(parents=True)
    (deep / "link").symlink_to("t" * 4000)
    for action in (os.mkdir, os.stat, os.mknod):
        refused(errno.ENAMETOOLONG, action, mount / ("n" * 256))
    refused(errno.ENAMETOOLONG, os.rename, deep / "link", mount / ("n" * 256))
    mount.go_cold()
    assert os.readlink(deep / "link") == "t" * 4000
