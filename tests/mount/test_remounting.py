"""Mounting again where a mount was killed, while programs go on using the path."""

import os
import shutil
import stat
import sys
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from mount.kernel import mountpoint
from tests.support.machine import ROOT, run
from tests.support.waiting import wait_until

needs_root = pytest.mark.skipif(os.geteuid() != 0 and not os.environ.get("CI"), reason="it needs root")


@contextmanager
def appending(path):
    """Yields the lines that were accepted."""
    accepted, done = [], threading.Event()

    def append():
        while not done.wait(0.0005):
            with suppress(OSError), open(path, "ab", buffering=0) as file:
                file.write(line := b"%d\n" % len(accepted))
                accepted.append(line)

    thread = threading.Thread(target=append)
    thread.start()
    try:
        yield accepted
    finally:
        done.set()
        thread.join()


def mounts_in(directory):
    return [line for line in Path("/proc/self/mountinfo").read_text().splitlines() if f" {directory}/" in line]


def test_no_write_lands_on_the_bare_disk_between_a_killed_mount_and_the_next(cbfs, volume, tmp_path):
    (tmp_path / "work").mkdir(mode=0o750)
    mount = cbfs.mount(volume=volume, path=tmp_path / "work")
    with appending(mount / "log") as accepted:
        for _ in range(2):
            mount.kill()
            cbfs("status")
            assert b"Warning" not in mount.attach().stderr
            wait_until(lambda count=len(accepted): len(accepted) > count)  # noqa: B008
            assert len(mounts_in(tmp_path)) == 1
    assert (mount / "log").read_bytes().endswith(accepted[-1])
    mount.unmount()
    assert (list(tmp_path.rglob("*")), mounts_in(tmp_path)) == ([mount.path], [])
    assert stat.S_IMODE(mount.path.stat().st_mode) == 0o750


@pytest.mark.logs_errors
def test_a_mount_that_fails_to_start_leaves_the_dead_one_in_place(cbfs, mount):
    mount.kill()
    cbfs("mount", mount, "--volume", mount.volume, "--prefix", "missing", expect=3)
    assert mountpoint.is_attached(mount.path)
    mount.attach()
    os.kill(mount.status()["pids"][0], 15)
    wait_until(lambda: not mountpoint.is_attached(mount.path))


@pytest.mark.logs_errors
def test_files_that_lie_underneath_are_reported(cbfs, volume, tmp_path):
    (tmp_path / "work").mkdir()
    bare = os.open(tmp_path / "work", os.O_RDONLY)
    mount = cbfs.mount(volume=volume, path=tmp_path / "work")
    os.mkdir("stray", dir_fd=bare)
    os.close(bare)
    mount.kill()
    message = mount.attach().stderr.decode()
    [stray] = tmp_path.glob("*/stray")
    assert f"not encrypted, and are now in {stray.parent}" in message


@needs_root
@pytest.mark.logs_errors
def test_where_directories_cannot_be_exchanged_the_mount_still_returns_and_reports(cbfs, volume, tmp_path):
    """A read-only parent has no room for the second directory."""
    place = tmp_path / "parent/work"
    place.mkdir(parents=True)
    (place / "stray").touch()
    run(["mount", "--bind", place.parent, place.parent])
    try:
        bare = os.open(place, os.O_RDONLY)
        os.rename("stray", "../stray", src_dir_fd=bare, dst_dir_fd=bare)
        mount = cbfs.mount(volume=volume, path=place)
        os.rename("../stray", "stray", src_dir_fd=bare, dst_dir_fd=bare)
        os.close(bare)
        run(["mount", "-o", "remount,bind,ro", place.parent])
        mount.kill()
        assert b"not encrypted; `cbfs unmount` uncovers them" in mount.attach().stderr
        assert b"not encrypted" in mount.unmount().stderr
    finally:
        run(["umount", "--lazy", place.parent])


@needs_root
def test_a_stuck_mount_is_freed_without_uncovering_the_directory(mount):
    mountpoint.abort(mount.path)
    wait_until(lambda: mountpoint.is_disconnected(mount.path))
    assert mountpoint.is_attached(mount.path)


AS_NOBODY = """
mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
exec setpriv --reuid 65534 --regid 65534 --clear-groups "$0" -c "$1"
"""
REMOUNT = """
import os, sys
from pathlib import Path
from mount.kernel import mountpoint, remount

def mount(place):
    import pyfuse3
    pyfuse3.init(pyfuse3.Operations(), os.fspath(place), {"subtype=cbfs"})

def mount_and_die():
    if not (pid := os.fork()):
        remount.mount_at(path, mount, sys.exit, sys.exit)
        os._exit(0)
    assert os.waitpid(pid, 0)[1] == 0

path = Path.cwd() / "work"
path.mkdir()
mount_and_die()
if not (appender := os.fork()):
    while True:
        try:
            open(path / "log", "a").close()
        except OSError:
            pass
try:
    for _ in range(5):
        mount_and_die()
finally:
    os.kill(appender, 9)
    os.waitpid(appender, 0)
mountpoint.detach(path, lazily=True)
assert (sorted(os.listdir()), os.listdir(path)) == (["dev", "work"], [])
"""


@needs_root
def test_an_ordinary_user_replaces_a_dead_mount_with_no_gap():
    """The test's own mount namespace has a FUSE device that the user may open."""
    user = ["setpriv", "--reuid", "65534", "--regid", "65534", "--clear-groups"]
    if run([*user, "unshare", "-Um", sys.executable, ROOT / "mount/__init__.py"], expect=None, cwd="/").returncode:
        pytest.skip("an ordinary user cannot read this checkout, or has no user namespaces")
    with tempfile.TemporaryDirectory(dir="/tmp") as directory:
        shutil.chown(directory, 65534)
        command = ["unshare", "--mount", "sh", "-ec", AS_NOBODY, sys.executable, REMOUNT]
        run(command, cwd=directory, env={"PATH": os.environ["PATH"], "PYTHONPATH": str(ROOT)})


CRASH = """
import sys
from types import SimpleNamespace
from pathlib import Path
import pyfuse3
from mount.kernel.attachment import attached

handlers = pyfuse3.Operations()
handlers.tree = SimpleNamespace(state=SimpleNamespace(report_damage=print), clock=SimpleNamespace(read=0))
with attached(handlers, Path(sys.argv[1]), {"subtype=cbfs"}):
    sys.exit(1)
"""


def test_a_mount_that_ends_in_an_exception_leaves_the_directory_covered(tmp_path):
    try:
        run([sys.executable, "-c", CRASH, tmp_path], cwd=ROOT, expect=1)
        assert mountpoint.is_disconnected(tmp_path)
    finally:
        mountpoint.detach(tmp_path, lazily=True)
