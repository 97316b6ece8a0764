"""Everyday calls, through the kernel."""

import errno
import mmap
import os
import stat

import pytest
from blake3 import blake3

from tests.support.machine import refused
from tests.support.trees import noise, stored_files
from tests.support.waiting import wait_until


def test_owners_modes_times_and_truncation_survive_a_cold_mount(mount):
    path = mount / "file"
    path.write_bytes(noise(100_000))
    os.truncate(path, 40_000)
    os.truncate(path, 50_000)
    os.chown(path, *((12, 34) if os.geteuid() == 0 else (-1, -1)))
    path.chmod(0o4710)
    os.utime(path, ns=(-5, 2**62 + 1))
    before = os.stat(path)
    mount.go_cold()
    after = os.stat(path)
    assert path.read_bytes() == noise(100_000)[:40_000] + bytes(10_000)
    assert (after.st_atime_ns, after.st_mtime_ns, stat.S_IMODE(after.st_mode)) == (-5, 2**62 + 1, 0o4710)
    assert (after.st_uid, after.st_gid, after.st_ctime_ns) == (before.st_uid, before.st_gid, before.st_ctime_ns)


def test_directories_count_their_subdirectories_and_list_their_dots(mount):
    mount.shell("mkdir -p a/b a/c d; mv a/c d/; touch a/f")
    assert [os.stat(mount / name).st_nlink for name in (".", "a", "d", "d/c")] == [4, 3, 3, 2]
    assert mount.shell("ls -a a").split() == [".", "..", "b", "f"]
    refused(errno.ENOTEMPTY, os.rmdir, mount / "a")


@pytest.mark.slow
def test_moving_a_large_tree_uploads_no_data(mount, cbfs):
    mount.shell("mkdir tree; cd tree; for n in $(seq 300); do head -c 9000 /dev/urandom > $n; done")
    mount.commit()
    stored = sum(relay["used_bytes"] for relay in cbfs.status()["relays"])
    os.rename(mount / "tree", mount / "moved")
    mount.commit()
    assert sum(relay["used_bytes"] for relay in cbfs.status()["relays"]) - stored < 200_000


def test_a_mapping_reads_and_writes_the_file(mount):
    (mount / "file").write_bytes(b"a" * 20_000)
    with open(mount / "file", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        assert mapped[:3] == b"aaa"
        mapped[8190:8195] = b"hello"
        mapped.flush()
    mount.go_cold()
    assert (mount / "file").read_bytes()[8189:8196] == b"ahelloa"


def test_the_cbfs_attributes_describe_a_file_and_cannot_be_set(cbfs, volume):
    mount = cbfs.mount("--sync-interval", "1h", volume=volume)
    path, content = mount / "file", noise(3 * 2**20)
    path.write_bytes(content)
    assert (os.getxattr(path, "cbfs.status"), os.getxattr(path, "cbfs.shards")) == (b"dirty", b"")
    with cbfs.cluster_frozen():
        mount.begin_commit()
        assert os.getxattr(path, "cbfs.status") == b"syncing"
    mount.commit()
    values = {
        name: os.getxattr(path, f"cbfs.{name}").decode() for name in ("status", "encrypted", "erasure", "content_hash")
    }
    assert values == {
        "status": "committed",
        "encrypted": "aes-256-gcm",
        "erasure": "4+2",
        "content_hash": blake3(content).hexdigest(8),
    }
    shards = dict(shard.split("@") for shard in os.getxattr(path, "cbfs.shards").decode().split(","))
    assert (sorted(shards), set(shards.values())) == (
        list("012345"),
        {relay["address"] for relay in cbfs.status()["relays"]},
    )
    assert os.listxattr(path) == []
    refused(errno.EPERM, os.setxattr, path, "cbfs.status", b"x")


def test_changes_are_published_unasked_and_an_idle_mount_commits_nothing(cbfs, mount):
    (mount / "file").write_text("unasked")
    wait_until(lambda: mount.status()["commit"] == 1)
    assert cbfs("get", "file", "-", "--volume", mount.volume).stdout == b"unasked"
    (mount / "file").read_text()
    assert mount.commit()["commit"] == 1


def test_a_read_only_mount_of_a_prefix_shows_that_directory_alone(cbfs, mount):
    mount.shell("mkdir -p project/src; echo code > project/src/main; echo other > outside")
    mount.commit()
    view = cbfs.mount("--read-only", "--prefix", "project", volume=mount.volume)
    assert view.shell("find . | sort").split() == [".", "./src", "./src/main"]
    refused(errno.EROFS, (view / "new").touch)
    (mount / "project/later").touch()
    mount.commit()
    view.pull()
    assert sorted(os.listdir(view)) == ["later", "src"]


def test_a_public_volumes_cache_is_sealed_too(cbfs):
    mount = cbfs.mount(volume=cbfs.new_volume("--public"))
    (mount / "file").write_text("public words " * 1000)
    mount.go_cold()
    assert (mount / "file").read_text() == "public words " * 1000
    assert os.getxattr(mount / "file", "cbfs.encrypted") == b"none"
    assert not any(b"public words" in data for _, data in stored_files(mount.cache))
