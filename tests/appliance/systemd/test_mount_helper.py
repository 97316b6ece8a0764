import os
import subprocess

import pytest

from appliance.systemd.mount_options import parse
from cbfs.errors import InvalidError
from tests.support.machine import kill, run

needs_root = pytest.mark.skipif(
    not os.environ.get("CI")
    and (os.geteuid() != 0 or subprocess.run(["unshare", "-m", "true"], check=False).returncode != 0),
    reason="a private mount namespace needs root",
)

# The helpers are laid over /sbin, and /run is replaced, for this shell alone.
PREAMBLE = """
mount -t tmpfs none /run
mount --bind root/usr/sbin /sbin
trap 'umount -ilq "$PWD/my work" || true' EXIT
mkdir "my work"
status() { "$@" 2>&1 && echo "exit 0" || echo "exit $?"; }
"""


@pytest.fixture
def in_namespace(cbfs, volume, tmp_path):
    def execute(script):
        cbfs("systemd", "install", "--root", tmp_path / "root")
        variables = cbfs.environment | {"CBFS_HOME": str(tmp_path / "not this one"), "OURS": str(cbfs.home.path)}
        command = ["unshare", "-m", "bash", "-euc", PREAMBLE + script]
        try:
            return run(command, cwd=tmp_path, env=variables | {"VOLUME": volume}).stdout.decode()
        finally:
            for mount in cbfs.status()["mounts"]:
                kill(*mount["pids"])

    return execute


@needs_root
def test_fstab_mounts_once_and_umount_returns_after_the_commit(cbfs, volume, in_namespace):
    output = in_namespace(r"""
        options="_netdev,nofail,x-systemd.requires=a,home=$OURS,cache_size=2g,sync_interval=1h,noexec,allow_other"
        echo "$VOLUME $PWD/my\\040work fuse.cbfs $options 0 0" >fstab
        mount -a -T fstab
        mount -a -T fstab
        findmnt -n -o SOURCE,FSTYPE,OPTIONS "my work"
        echo unsent >"my work/late"
        (cd "my work"; status umount "$PWD")
        echo later >>"my work/late"
        umount "my work"
        ls -A "my work" /run/cbfs
    """)
    [table, busy, code, *listing] = output.splitlines()
    assert table.split()[:2] == [f"cbfs:{volume}", "fuse.cbfs"]
    assert {"rw", "noexec", "nosuid", "allow_other"} <= set(table.split()[2].split(","))
    assert ("is busy" in busy, code) == (True, "exit 32")
    assert sorted(listing) == ["", "/run/cbfs:", "my work:"]
    assert cbfs("get", "--volume", volume, "late", "-").stdout == b"unsent\nlater\n"


@needs_root
@pytest.mark.logs_errors
def test_mount_gives_its_usual_exit_codes(in_namespace):
    output = in_namespace("""
        cbfs() { status mount -t fuse.cbfs -o "home=$OURS" "$@" "my work"; }
        cbfs -f "$VOLUME"
        cbfs -o colour=red "$VOLUME"
        cbfs -o run_as=no-such-user "$VOLUME"
        cbfs -o "passphrase_file=$PWD/absent" "$VOLUME"
        cbfs no-such-volume
        mkdir "$VOLUME"
        cbfs -nsv -o colour=red,ro "$VOLUME"
        status touch "my work/file"
        cbfs cbfs:workspace
        status umount "my work"
    """)
    codes = [int(line.removeprefix("exit ")) for line in output.splitlines() if line.startswith("exit ")]
    assert codes == [0, 1, 1, 1, 32, 0, 1, 32, 0], output
    for words in ("unknown option colour", "no user", "passphrase_file: cannot read", "Mounted", "Read-only"):
        assert words in output


def test_the_command_itself_takes_what_mount_fuse3_passes(cbfs, volume, tmp_path):
    assert "unknown option colour" in cbfs.refusal(volume, tmp_path, "-o", "rw,dev,suid,colour", code=1)


def test_options_become_flags():
    request = parse(["cbfs:data", "/mnt", "-o", 'ro,user,secret=A,secret=B,resolve="*.{a,b}",setuid=me,rw,home=/h'])
    assert (request.volume, request.user, request.home) == ("data", "me", "/h")
    assert request.flags == ("--secret=A", "--secret=B", "--resolve=*.{a,b}")


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("data", "usage"),
        ("/dev/data /mnt", "cbfs:VOLUME"),
        ("data /mnt -o home=~/.cbfs", "home: .* not an absolute path"),
        ("data /mnt -o secret", "secret needs a value"),
        ("data /mnt -o cache_size=lots", "cache_size: 'lots' is not a size"),
        ("data /mnt -s -o remount", "cannot be changed in place"),
        ("data /mnt -o sync", "unknown option sync"),
    ],
)
def test_a_bad_option_is_named(arguments, expected):
    with pytest.raises(InvalidError, match=expected):
        parse(arguments.split())
