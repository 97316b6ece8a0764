"""What an earlier release stored must open, whole."""

import os
import shutil

import pytest

from tests.frozen.freeze import BACKUP, MTIME_NS, PASSPHRASE, SECRET, thaw
from tests.support.trees import noise


def check_secrets_and_jobs(cbfs):
    assert cbfs("run", "--no-mask", "--secret", "FROZEN", "--", "printenv", "FROZEN").stdout == SECRET + b"\n"
    assert len(cbfs.json("secrets", "versions", "FROZEN")) == 2
    sealing, writing = cbfs.json("job", "list")
    assert [each["path"] for each in cbfs.json("job", "diff", sealing["id"])] == ["b", "b/sealed"]
    assert cbfs("get", "b/sealed", "-", "--volume", "swarm").stdout == noise(1000, 5)
    assert cbfs("run", "--attach", "swarm:a:ro=in", "--", "cat", "in/.env").stdout == b"${FROZEN}\n"
    assert writing["state"] == "completed"


def check_that_it_gains_proxies(cbfs):
    cbfs("secrets", "set", "KEY", input=b"value")
    assert cbfs("run", "--secret", "KEY", "--", "printenv", "KEY").stdout == b"value\n"
    assert len(cbfs.json("proxy", "status")) == 5


@pytest.mark.parametrize(
    ("archive", "check_more"),
    [
        ("home-1.tar.xz", check_that_it_gains_proxies),
        ("home-2.tar.xz", check_secrets_and_jobs),
        ("home-3.tar.xz", check_secrets_and_jobs),
    ],
)
def test_a_frozen_home_opens_with_its_history_and_its_unsent_changes(new_machine, archive, check_more):
    cbfs = new_machine(CBFS_PASSPHRASE=PASSPHRASE)
    thaw(archive, cbfs.directory)
    assert len(cbfs.json("status")["unsent"]) == 2
    for volume in ("workspace", "site"):
        cbfs("verify", "--volume", volume)
    assert cbfs("get", "index", "-", "--volume", "site").stdout == noise(1000, 2)
    assert cbfs.json("log", "--volume", "site")[0]["message"] == "a message"
    assert (cbfs.mount("--at", "early") / "project/link").read_text() == "old\n"

    mount = cbfs.mount()
    cbfs("commit")
    for _ in range(2):
        assert sorted(os.listdir(os.fsencode(mount))) == [
            b"in flight",
            b"packed",
            b"project",
            b"sparse",
            b"staged",
            b"\xff",
        ]
        assert (mount / "in flight").read_bytes() == noise(1000, 4) + b"more\n"
        assert (mount / "staged").read_bytes() == noise(1000, 3)
        assert (mount / "project/hard").read_bytes() == noise(20_000, 1)
        status = (mount / "packed").stat()
        assert (status.st_mode & 0o777, status.st_nlink, status.st_mtime_ns) == (0o751, 2, MTIME_NS)
        assert os.getxattr(mount / "packed", "user.note") == b"kept"
        assert mount.shell("tail -c 4 sparse; stat -c %s sparse").split() == ["end", str(2**30 + 4)]
        [conflict] = mount.status()["conflicts"]
        assert [(mount / name).read_text() for name in ("project/notes", conflict)] == ["first\n", "second\n"]
        mount.go_cold()
    check_more(cbfs)


def test_a_frozen_backup_takes_the_place_of_a_lost_ledger(new_machine):
    cbfs = new_machine(CBFS_PASSPHRASE=PASSPHRASE)
    thaw("home-3.tar.xz", cbfs.directory)
    for lost in (cbfs.home.cluster / "ledger", cbfs.home.caches, cbfs.home.mounts):
        shutil.rmtree(lost)
    (cbfs.directory / BACKUP).rename(cbfs.home.cluster / "ledger")
    assert cbfs("get", "project/hard", "-").stdout == noise(20_000, 1)
    assert cbfs("get", "index", "-", "--volume", "site").stdout == noise(1000, 2)
    assert (cbfs.mount("--at", "early") / "project/link").read_text() == "old\n"
    assert cbfs("run", "--no-mask", "--secret", "FROZEN", "--", "printenv", "FROZEN").stdout == SECRET + b"\n"
    cbfs("put", "-", "later", input=b"after the restore")
    assert cbfs("get", "later", "-").stdout == b"after the restore"
