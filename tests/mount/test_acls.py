"""Access control lists, compared with what the local disk does with the same calls."""

import errno
import os
import struct

import pytest

from cbfs.errors import InvalidError
from mount.fs import acls
from tests.support.machine import refused, run, shell

ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"
TAGS = {"u": 0x01, "g": 0x04, "m": 0x10, "o": 0x20}
as_root = pytest.mark.skipif(os.geteuid() != 0 and not os.environ.get("CI"), reason="it acts as other users")


def acl(text):
    """From words such as `u::6` and `g:77:4`."""
    entries = (word.split(":") for word in text.split())
    return struct.pack("<I", 2) + b"".join(
        struct.pack("<HHI", TAGS[tag] << bool(who), int(bits), int(who or 2**32 - 1)) for tag, who, bits in entries
    )


SHARED = acl("u::6 u:1001:6 g::0 g:77:4 m::6 o::0")


def permissions(top):
    return {
        str(path.relative_to(top)): (
            oct(path.lstat().st_mode),
            {name: os.getxattr(path, name) for name in os.listxattr(path, follow_symlinks=False) if "acl" in name},
        )
        for path in top.rglob("*")
    }


def exercise(top):
    shell("mkdir named plain; touch listed narrowed simple removed", top)
    os.setxattr(top / "named", DEFAULT, acl("u::7 u:1001:7 g::5 m::7 o::1"))
    os.setxattr(top / "plain", DEFAULT, acl("u::7 g::7 o::0"))
    for name in ("listed", "narrowed", "simple", "removed"):
        os.setxattr(top / name, ACCESS, SHARED)
    os.chmod(top / "narrowed", 0o741)
    os.setxattr(top / "simple", ACCESS, acl("u::7 g::4 o::4"))
    os.removexattr(top / "removed", ACCESS)
    refused(errno.EACCES, os.setxattr, top / "listed", DEFAULT, SHARED)
    shell(
        "umask 027; for d in . named plain; do mkdir -p $d/a/b; touch $d/f $d/a/f; mkfifo $d/p; ln -s f $d/l; done", top
    )
    os.close(os.open(top / "named/private", os.O_CREAT, 0o600))


@pytest.fixture
def local(tmp_path):
    try:
        exercise(tmp_path)
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        pytest.skip("the local disk has no ACLs to compare with")
    return tmp_path


def test_acls_follow_chmod_umask_and_inheritance_as_on_the_local_disk_and_survive_a_copy(mount, local):
    (mount / "made").mkdir()
    exercise(mount / "made")
    run(["cp", "-a", local, mount / "copied"])
    assert permissions(mount / "made") == permissions(mount / "copied") == permissions(local)
    mount.go_cold()
    assert permissions(mount / "made") == permissions(mount / "copied") == permissions(local)


@as_root
def test_an_acl_is_obeyed_and_so_is_a_change_that_another_mount_makes(cbfs, volume):
    def user(uid, script, expect=0):
        run(
            ["setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups", "sh", "-ec", script],
            cwd=here,
            expect=expect,
        )

    here, there = (cbfs.mount("--allow-other", "--sync-interval", "1h", volume=volume) for _ in range(2))
    (here / "file").touch()
    os.setxattr(here / "file", ACCESS, SHARED)
    user(1001, "echo x >> file")
    user(77, "cat file; ! test -w file")
    user(1002, "cat file", expect=1)
    here.commit()
    there.pull()
    # One narrows the mask while the other adds a user, and the merge keeps both changes.
    os.chmod(here / "file", 0o640)
    os.setxattr(there / "file", ACCESS, acl("u::6 u:1002:6 g::0 m::6 o::0"))
    there.commit()
    here.commit()
    here.pull()
    assert os.getxattr(here / "file", ACCESS) == acl("u::6 u:1002:6 g::0 m::4 o::0")
    user(1002, "cat file; ! test -w file")
    user(1001, "cat file", expect=1)


@as_root
def test_setting_an_acl_from_outside_the_files_group_clears_setgid(cbfs, volume):
    mount = cbfs.mount("--allow-other", volume=volume)
    mount.shell("touch member stranger; chown 1001:77 member stranger; chmod 2770 member stranger")
    for name, groups in (("member", [77]), ("stranger", [])):
        descriptor = os.open(mount / name, os.O_RDONLY)
        if not (pid := os.fork()):
            try:
                os.setgroups(groups)
                os.setgid(1001)
                os.setuid(1001)
                os.setxattr(descriptor, ACCESS, SHARED)
            finally:
                os._exit(0)
        os.waitpid(pid, 0)
        os.close(descriptor)
    assert mount.shell("stat -c %a member stranger").split() == ["2660", "660"]


@pytest.mark.parametrize(
    "value",
    [
        b"",
        b"\1" + SHARED[1:],
        SHARED[:-1],
        acl("u::6 g::4"),
        acl("g::4 u::6 o::0"),
        acl("u::6 u::6 g::4 o::0"),
        acl("u::6 u:1:6 g::4 o::0"),
        acl("u::8 g::4 o::0"),
        acl("u::6 " + "u:1:6 " * 508 + "g::4 m::6 o::0"),
    ],
    ids=range(9),
)
def test_a_malformed_acl_is_refused(value):
    with pytest.raises(InvalidError):
        acls.parse(value)
