"""The corners of POSIX, through the kernel."""

import errno
import fcntl
import os
import shutil
import socket
import stat
import sys
import tempfile
from pathlib import Path

import pytest

from tests.support.machine import ROOT, refused, run

NOBODY = 65534
as_root = pytest.mark.skipif(os.geteuid() != 0 and not os.environ.get("CI"), reason="it acts as other users")


def as_user(uid, *options):
    return ["setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups", *options]


def test_user_attributes_are_kept_and_bounded(mount):
    path = mount / "file"
    path.touch()
    os.setxattr(path, "user.a", b"\0binary")
    os.setxattr(path, "user.empty", b"")
    os.setxattr(path, "user.gone", b"x")
    os.removexattr(path, "user.gone")
    refused(errno.EEXIST, os.setxattr, path, "user.a", b"", os.XATTR_CREATE)
    refused(errno.ENODATA, os.setxattr, path, "user.b", b"", os.XATTR_REPLACE)
    refused(errno.ENODATA, os.removexattr, path, "user.b")
    refused(errno.ENOSPC, os.setxattr, path, "user.large", bytes(65536))
    mount.shell("cp -a file copy")
    mount.go_cold()
    assert {name: os.getxattr(mount / "copy", name) for name in os.listxattr(mount / "copy")} == {
        "user.a": b"\0binary",
        "user.empty": b"",
    }


def test_fifos_and_sockets_carry_data_and_are_kept(mount, monkeypatch):
    assert mount.shell("mkfifo pipe; echo through > pipe & cat pipe") == "through\n"
    with (
        monkeypatch.context() as patch,
        socket.socket(socket.AF_UNIX) as server,
        socket.socket(socket.AF_UNIX) as client,
    ):
        patch.chdir(mount)
        server.bind("socket")
        server.listen()
        client.connect("socket")
        client.send(b"hello")
        with server.accept()[0] as accepted:
            assert accepted.recv(5) == b"hello"
    mount.go_cold()
    assert [stat.S_IFMT((mount / name).stat().st_mode) for name in ("pipe", "socket")] == [stat.S_IFIFO, stat.S_IFSOCK]


@as_root
def test_device_nodes_keep_their_numbers(mount):
    os.mknod(mount / "block", stat.S_IFBLK | 0o600, os.makedev(259, 70_000))
    mount.go_cold()
    assert (stat.S_ISBLK((mount / "block").stat().st_mode), (mount / "block").stat().st_rdev) == (
        True,
        os.makedev(259, 70_000),
    )


@as_root
def test_other_users_meet_setgid_sticky_and_setuid_rules(cbfs, volume):
    mount = cbfs.mount("--allow-other", volume=volume)
    mount.shell("mkdir -m 1777 sticky; mkdir -m 777 team; chgrp 77 team; chmod g+s team; (umask 77; : > private)")
    mount.shell("for name in written emptied; do echo x > $name; chmod 4777 $name; done")

    def user(uid, script, expect=0):
        run([*as_user(uid), "sh", "-ec", script], cwd=mount, expect=expect)

    user(1001, "mkdir team/sub; touch team/sub/file sticky/mine; echo y >> written; : > emptied")
    user(1002, "rm -f sticky/mine", expect=1)
    user(1002, "cat private", expect=1)
    mount.go_cold()
    assert mount.shell("stat -c '%u %g' team/sub/file sticky/mine").split() == ["1001", "77", "1001", "1001"]
    assert (mount / "team/sub").stat().st_mode & stat.S_ISGID
    assert mount.shell("stat -c %a written emptied").split() == ["777", "777"]


def test_preallocation_extends_a_file_and_keeps_its_bytes(mount):
    with open(mount / "file", "w+b", buffering=0) as file:
        file.write(b"kept")
        os.posix_fallocate(file.fileno(), 0, 2**21)
    mount.go_cold()
    assert (mount / "file").read_bytes() == b"kept".ljust(2**21, b"\0")


def test_calls_that_pyfuse3_has_no_hook_for_behave_as_documented(mount):
    (mount / "file").write_bytes(bytes(2**20) + b"x")
    with open(mount / "file", "rb") as file:
        assert [os.lseek(file.fileno(), 0, whence) for whence in (os.SEEK_DATA, os.SEEK_HOLE)] == [0, 2**20 + 1]
    refused(errno.EOPNOTSUPP, os.open, mount, os.O_TMPFILE | os.O_RDWR)
    assert "unsupported" in mount.shell("fallocate --punch-hole --length 4096 file 2>&1 || true")


def test_locks_exclude_other_processes_on_the_mount(mount):
    attempt = "import fcntl, sys; getattr(fcntl, sys.argv[1])(open('file', 'w'), fcntl.LOCK_EX | fcntl.LOCK_NB)"

    def is_free(kind):
        command = [sys.executable, "-c", f"import sys; sys.tracebacklimit = 0; {attempt}", kind]
        return run(command, cwd=mount, expect=None).returncode == 0

    for kind in ("flock", "lockf"):
        with open(mount / "file", "w") as file:
            getattr(fcntl, kind)(file, fcntl.LOCK_EX)
            mount.commit()
            assert not is_free(kind)
        assert is_free(kind)


ORDINARY_USER = """
cbfs() { "$PYTHON" -m appliance.cli "$@"; }
trap 'cd /; cbfs down --force' EXIT
cbfs mount m
"$PYTHON" -c 'import os; os.write(os.open("m/fixed", os.O_CREAT | os.O_WRONLY, 0o444), b"written")'
mkdir -p tree/inner; echo deep > tree/inner/file; chmod -R a-w tree
cp -a tree m/; sync m
kill -9 $(cbfs status --json | "$PYTHON" -c 'import json, sys; print(*json.load(sys.stdin)["mounts"][0]["pids"])')
while ls m >/dev/null 2>&1; do :; done
cbfs mount m
cbfs unmount m; rm -r "$CBFS_HOME/cache"; cbfs mount m
cat m/fixed m/tree/inner/file; stat -c '%a %u' m/fixed m/tree/inner
if echo more 2>/dev/null >> m/fixed; then echo "the mode was ignored"; fi
"""


@as_root
def test_an_ordinary_user_can_mount_and_meets_ordinary_permissions():
    directory = Path(tempfile.mkdtemp())
    # In a mount namespace of its own, the user gets an open /dev/fuse, as distributions ship it. The one
    # capability lets it read an interpreter and a checkout that may lie in root's home.
    prepare = (
        'mount -t tmpfs none device; mknod -m 666 device/fuse c 10 229; mount --bind device/fuse /dev/fuse; exec "$@"'
    )
    reading = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    environment = {
        "PATH": os.environ["PATH"],
        "PYTHON": sys.executable,
        "PYTHONPATH": str(ROOT),
        "CBFS_HOME": str(directory / "home"),
        "CBFS_PASSPHRASE": "a passphrase",
    }
    try:
        (directory / "device").mkdir()
        os.chown(directory, NOBODY, NOBODY)
        command = [
            "unshare",
            "--mount",
            "sh",
            "-ec",
            prepare,
            "sh",
            *as_user(NOBODY, *reading),
            "bash",
            "-ec",
            ORDINARY_USER,
        ]
        output = run(command, cwd=directory, env=environment).stdout
    finally:
        shutil.rmtree(directory)
    assert output.decode().split() == ["writtendeep", "444", str(NOBODY), "555", str(NOBODY)]
