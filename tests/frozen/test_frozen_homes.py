"""What an earlier release stored must open, whole."""

import os
import tarfile
from pathlib import Path

import pytest

from tests.frozen.freeze import MTIME_NS, PASSPHRASE, SECRET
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
    [("home-1.tar.xz", check_that_it_gains_proxies), ("home-2.tar.xz", check_secrets_and_jobs)],
)
def test_a_frozen_home_opens_with_its_history_and_its_unsent_changes(new_machine, archive, check_more):
    cbfs = new_machine(CBFS_PASSPHRASE=PASSPHRASE)
    with tarfile.open(Path(__file__).with_name(archive)) as tar:
        tar.extraction_filter = getattr(tarfile, "data_filter", None)
        tar.extractall(cbfs.directory)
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
