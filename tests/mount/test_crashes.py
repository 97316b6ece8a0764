"""Killing each process at each step of a sync, and exceptions that nobody planned for."""

import errno
import os
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest

from bench import soak
from cbfs.errors import CbfsError
from tests.support import forking
from tests.support.machine import ROOT, is_alive, kill, refused
from tests.support.trees import noise
from tests.support.waiting import wait_until

STEPS = [
    "after the freeze",
    "after a shard",
    "before a placement",
    "after the data",
    "after the manifest",
    "before the root",
    "after the root",
    "before the rebase",
    "after the rebase",
]


@pytest.fixture
def rigged(request, tmp_path):
    """A test that kills the home's own daemons has a home of its own."""
    points = tmp_path / "points"
    points.mkdir()
    is_shared = "victim" not in request.fixturenames or request.getfixturevalue("victim") in ("fuse", "worker")
    cbfs = request.getfixturevalue("cbfs") if is_shared else request.getfixturevalue("new_machine")()
    loading = {} if forking.IS_WANTED else {"PYTHONPATH": f"{ROOT}:{forking.CRASH_POINTS}"}
    env = {"CRASH_POINTS": str(points), **loading}
    return cbfs, cbfs.mount("--sync-interval", "1h", volume=cbfs.new_volume(), env=env), points


def write_durably(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file)


def versions(mount):
    return {path.name: path.read_bytes() for path in mount.path.iterdir()}


@pytest.mark.parametrize("victim", ["fuse", "worker", "cluster", "agent"])
def test_a_process_killed_at_any_step_costs_nothing(rigged, victim):
    cbfs, mount, points = rigged
    observer = cbfs.mount("--read-only", "--sync-interval", "1h", volume=mount.volume)
    pids = {
        "fuse": lambda: mount.status()["pids"][0],
        "worker": lambda: mount.status()["pids"][1],
        "cluster": lambda: cbfs.status()["ledger"]["pid"],
        "agent": lambda: cbfs.json("auth", "status")["pid"],
    }
    old = {}
    for number, step in enumerate(STEPS):
        new = {"a": noise(20_000, number), "b": noise(30_000, -number)}
        for name, data in new.items():
            write_durably(mount / name, data)
        pid = pids[victim]()
        (points / step).write_text(str(pid))
        with suppress(CbfsError):
            mount.commit()
        wait_until(lambda pid=pid: not is_alive(pid))
        observer.pull()
        assert versions(observer) in (old, new), step

        if victim == "fuse":
            mount.attach()
        assert mount.commit()["commit"] == number + 1, step
        observer.pull()
        assert versions(observer) == versions(mount) == new, step
        old = new


def test_a_mount_killed_just_after_its_root_does_not_conflict_with_itself(rigged):
    cbfs, mount, points = rigged
    other = cbfs.mount("--sync-interval", "1h", volume=mount.volume)
    for each, text in ((other, "theirs"), (mount, "ours")):
        each.shell(f"mkdir d; echo {text} > d/file")
    other.commit()
    with cbfs.cluster_frozen():
        (points / "after the root").write_text(str(mount.status()["pids"][0]))
        mount.begin_commit()
        mount.shell("echo later >> d/file; echo new > d/new; sync d/new")
    wait_until(lambda: not (points / "after the root").exists())
    mount.attach()
    mount.commit()
    assert sorted(path.read_text() for path in (mount / "d").iterdir()) == ["new\n", "ours\nlater\n", "theirs\n"]


def test_a_killed_mount_keeps_closed_files_and_commit_sends_them(cbfs, volume):
    mount = cbfs.mount("--sync-interval", "1h", volume=volume)
    (mount / "closed").write_bytes(noise(50_000))
    os.mkdir(mount / "last")
    time.sleep(1)  # The promise itself.
    mount.kill()
    refused(errno.ENOTCONN, os.listdir, mount)
    assert [left["path"] for left in cbfs.json("status")["unsent"] if left["volume"] == volume] == [str(mount.path)]
    cbfs("commit", "--volume", volume)
    assert cbfs("get", "closed", "-", "--volume", volume).stdout == noise(50_000)
    assert b"Cleared the dead mount" in mount.attach().stderr
    assert sorted(os.listdir(mount)) == ["closed", "last"]


def test_a_mount_killed_while_it_is_telling_the_kernel_is_cleared_by_the_next(cbfs, volume):
    here, there = (cbfs.mount("--sync-interval", "1h", volume=volume) for _ in range(2))
    there.shell("mkdir d; cd d; seq 5000 | xargs touch")
    (here / "d").mkdir()
    there.commit()
    pid = here.status()["pids"][0]

    def churn(name):
        with suppress(OSError):
            while True:
                os.mkdir(here / "d" / name)
                os.rmdir(here / "d" / name)

    def pull():
        with suppress(CbfsError):
            here.pull()

    def is_telling():
        with suppress(OSError):
            return any("inval_entry" in path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/wchan"))

    threads = [threading.Thread(target=pull), *(threading.Thread(target=churn, args=(name,)) for name in "abcd")]
    for thread in threads:
        thread.start()
    wait_until(lambda: is_telling() or not threads[0].is_alive())
    kill(pid)
    here.attach()
    for thread in threads:
        thread.join()
    assert len(os.listdir(here / "d")) >= 5000


@pytest.mark.logs_errors
def test_an_unexpected_exception_is_one_error_and_one_log_entry(rigged):
    cbfs, mount, points = rigged
    (points / "before a creation").write_text("raise")
    refused(errno.EIO, os.mkdir, mount / "d")
    assert cbfs.take_logs().count(" ERROR ") == 1
    for number, point in enumerate(("before the freeze", "after the data", "after the root", "before the rebase"), 1):
        (mount / "file").write_bytes(noise(5000, number))
        (points / point).write_text("raise")
        with pytest.raises(CbfsError, match="RuntimeError"):
            mount.commit()
        assert mount.commit()["commit"] == number
        assert cbfs.take_logs().count(" ERROR ") == 1
    assert cbfs("ls", "--volume", mount.volume).stdout == b"file\n"


def test_a_short_soak_loses_no_acknowledged_byte(tmp_path, monkeypatch):
    monkeypatch.setenv(forking.VARIABLE, "1")
    report = soak.run(tmp_path, rounds=6, seed=1)
    assert (report.rounds, report.lost_bytes, report.conflicts) == (6, 0, 0)
    assert report.acknowledged_bytes > 0
