"""Outages, full caches and damaged caches."""

import errno
import os
import shutil
import tempfile
import threading
from contextlib import contextmanager

import pytest

from appliance.processes import startup
from tests.support.machine import refused, run
from tests.support.trees import describe, noise
from tests.support.waiting import wait_until

MEBIBYTE = 2**20


def write_until_refused(path, most_mebibytes):
    """Returns the bytes that were accepted, and the errno that ended the writing."""
    accepted = bytearray()
    with open(path, "wb", buffering=0) as file:
        try:
            for number in range(most_mebibytes * 8):
                chunk = noise(MEBIBYTE // 8, number)
                accepted += chunk[: file.write(chunk)]
        except OSError as error:
            return bytes(accepted), error.errno
    return bytes(accepted), None


def disk_usage(directory):
    return int(run(["du", "-sb", directory], expect=None).stdout.split()[0])


def test_with_relays_frozen_local_work_goes_on_and_cold_reads_end(new_machine):
    cbfs = new_machine()
    mount = cbfs.mount("--sync-interval", "1")
    for number in range(200):
        (mount / f"cold-{number}").write_bytes(noise(30_000, number))
    mount.go_cold()
    assert len(os.listdir(mount)) == 200
    (mount / "warm").write_bytes(noise(100_000))
    outcomes = []

    def read(number):
        try:
            outcomes.append((mount / f"cold-{number}").read_bytes())
        except OSError as error:
            outcomes.append(error.errno)

    threads = [threading.Thread(target=read, args=(number,)) for number in range(200)]
    with cbfs.cluster_frozen():
        for thread in threads:
            thread.start()
        wait_until(lambda: len(os.listdir("/proc/self/fd")) > 200)
        mount.shell(
            "mkdir d; dd if=warm iflag=nocache count=0 status=none; cp warm d/copy; cmp warm d/copy; sync d/copy"
        )
        assert outcomes == []
        for thread in threads:
            thread.join()
        assert outcomes == [errno.EIO] * 200
        assert "offline" in cbfs("status").stdout.decode()
    wait_until(lambda: not mount.status()["problem"] and not mount.status()["pending_changes"])
    assert all((mount / f"cold-{number}").read_bytes() == noise(30_000, number) for number in range(200))


def test_with_the_cluster_away_cached_work_goes_on_and_catches_up(new_machine):
    cbfs = new_machine()
    mount = cbfs.mount("--sync-interval", "1")
    mount.shell("git init -q; head -c 50000 /dev/urandom > a; git add a; git commit -qm first")
    mount.commit()
    startup.stop(cbfs.home, "cluster")
    mount.shell("echo more >> a; git commit -qam second; git fsck")
    wait_until(lambda: mount.status()["offline"])
    report = cbfs("status").stdout.decode()
    assert ("offline" in report, "Ledger: stopped" in report, mount.status()["pending_bytes"] > 0) == (True,) * 3
    cbfs("up")
    wait_until(lambda: not mount.status()["pending_changes"])
    before = describe(mount)
    mount.go_cold()
    assert describe(mount) == before


def test_an_unmount_that_cannot_commit_says_what_is_kept_for_next_time(cbfs, volume):
    mount = cbfs.mount("--sync-interval", "1h", volume=volume)
    (mount / "report.txt").write_bytes(noise(2048))
    with cbfs.cluster_frozen():
        message = cbfs.refusal("unmount", mount, "--timeout", "1", code=9)
    assert "2 changes (2.0 KiB: report.txt)" in message
    assert os.listdir(mount) == []
    mount.attach()
    assert cbfs("get", "report.txt", "-", "--volume", volume).stdout == noise(2048)


def test_a_small_cache_passes_a_large_file_and_stays_small(cbfs, volume):
    mount = cbfs.mount("--cache-size", "16MiB", "--sync-interval", "1h", volume=volume)
    written, refusal = write_until_refused(mount / "file", 40)
    assert (len(written), refusal) == (40 * MEBIBYTE, None)
    mount.commit()
    assert disk_usage(mount.cache) < 17 * MEBIBYTE
    mount.go_cold()
    assert (mount / "file").read_bytes() == written
    assert disk_usage(mount.cache) < 17 * MEBIBYTE


def test_a_full_cache_with_no_relays_refuses_writes_until_something_is_removed(new_machine):
    cbfs = new_machine()
    mount = cbfs.mount("--cache-size", "16MiB", "--sync-interval", "1")
    startup.stop(cbfs.home, "cluster")
    (mount / "junk").write_bytes(noise(5 * MEBIBYTE))
    first, refusal = write_until_refused(mount / "first", 64)
    assert (refusal, len(first) > 0) == (errno.ENOSPC, True)
    wait_until(lambda: mount.status()["offline"])
    (mount / "junk").unlink()
    second, refusal = write_until_refused(mount / "second", 2)
    assert refusal is None
    cbfs("commit")
    mount.go_cold()
    assert [(mount / name).read_bytes() for name in ("first", "second")] == [first, second]


@contextmanager
def small_disk(path, mebibytes):
    path.mkdir()
    run(["mount", "-t", "tmpfs", "-o", f"size={mebibytes}m", "none", path])
    try:
        yield path
    finally:
        run(["umount", "--lazy", path])


@pytest.mark.skipif(os.geteuid() != 0 and not os.environ.get("CI"), reason="it mounts a small disk")
@pytest.mark.logs_errors
def test_a_full_disk_under_the_cache_loses_nothing_and_rm_still_works(cbfs, volume, tmp_path):
    with small_disk(tmp_path / "disk", 40) as disk:
        mount = cbfs.mount("--cache-dir", disk / "cache", "--sync-interval", "1", volume=volume)
        passed, refusal = write_until_refused(mount / "passed", 64)
        assert refusal is None
        mount.shell("for n in $(seq 200); do echo $n > small-$n; done")
        mount.commit()
        shutil.rmtree(disk / "cache/objects/data")

        assert write_until_refused(disk / "filler", 64)[1] == errno.ENOSPC
        accepted, refusal = write_until_refused(mount / "accepted", 64)
        assert refusal in (errno.ENOSPC, None)
        mount.shell("rm small-*; sync .")
        assert (mount / "passed").read_bytes() == passed
        mount.kill()
        (disk / "filler").unlink()
        mount.attach()
        mount.go_cold()
        assert {path.name: path.read_bytes() for path in mount.path.iterdir()} == {
            "passed": passed,
            "accepted": accepted,
        }
        mount.unmount()


def drop_pages(*paths):
    for path in paths:
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def test_clean_data_that_is_deleted_or_damaged_is_fetched_again(mount):
    (mount / "file").write_bytes(noise(9 * MEBIBYTE))
    mount.commit()
    deleted, shortened, flipped = (mount.cache / "objects/data").iterdir()
    deleted.unlink()
    os.truncate(shortened, 1000)
    with open(flipped, "r+b") as file:
        file.write(b"flip")
    drop_pages(mount / "file")
    assert (mount / "file").read_bytes() == noise(9 * MEBIBYTE)
    assert mount.status()["damage"] == []


@pytest.mark.logs_errors
@pytest.mark.parametrize("damage", [os.unlink, lambda path: os.truncate(path, 100)], ids=["deleted", "shortened"])
def test_lost_unsent_data_is_an_error_everywhere_and_is_reported(cbfs, volume, damage, tmp_path):
    mount = cbfs.mount("--sync-interval", "1h", volume=volume)
    (mount / "lost").write_bytes(noise(100_000))
    mount.shell("sync lost")
    segments = list((mount.cache / "spool").iterdir())
    mount.shell("head -c 9M /dev/urandom > filler; rm filler")
    for segment in segments:
        damage(segment)
    drop_pages(mount / "lost")
    refused(errno.EIO, (mount / "lost").read_bytes)
    (mount / "later").write_bytes(noise(100_000, 1))
    assert "lost: unsent data was lost" in cbfs.refusal("commit", mount, code=6)
    assert cbfs.json("verify", "--volume", volume, expect=6)["lost_files"] == ["lost"]
    assert "out/lost" in cbfs.refusal("get", "/", tmp_path / "out", "--volume", volume, code=6)
    assert os.listdir(tmp_path / "out") == ["later"]
    assert any(report.startswith("lost: ") for report in mount.status()["damage"])
    mount.go_cold()
    refused(errno.EIO, (mount / "lost").read_bytes)
    assert (mount / "later").read_bytes() == noise(100_000, 1)
    (mount / "lost").write_text("rewritten")
    assert (mount / "lost").read_text() == "rewritten"


@pytest.mark.logs_errors
def test_a_deleted_journal_is_rewritten_by_a_live_mount_and_reported_by_the_next(cbfs, volume):
    mount = cbfs.mount("--sync-interval", "1h", volume=volume)
    journal = mount.cache / "journal"
    mount.shell("echo kept > first; sync first")
    shutil.rmtree(journal)
    shutil.rmtree(mount.cache / "spool")
    mount.commit()
    mount.shell("echo lost > second; sync second")
    mount.kill()
    shutil.rmtree(journal)
    assert b"journal is missing" in mount.attach().stderr
    assert {path.name: path.read_text() for path in mount.path.iterdir()} == {"first": "kept\n"}


def test_damaged_shards_are_read_around_and_reported(new_machine):
    cbfs = new_machine()
    mount = cbfs.mount()
    (mount / "file").write_bytes(noise(100_000))
    mount.commit()
    for shard in cbfs.home.cluster.glob("relay-*/shards/*/*.[01]"):
        shard.write_bytes(b"x" + shard.read_bytes()[1:-1] + b"y")
    mount.go_cold()
    assert (mount / "file").read_bytes() == noise(100_000)
    mount.pull()
    assert "damaged shard" in cbfs("status").stdout.decode()
    assert cbfs.json("verify", expect=6)["degraded"] == cbfs.json("verify", "--repair")["repaired"] == 3
    cbfs("verify")


def test_a_write_past_the_quota_is_refused_by_the_call_itself(cbfs):
    mount = cbfs.mount(volume=cbfs.new_volume("--quota", "2MiB"))
    accepted, refusal = write_until_refused(mount / "file", 3)
    assert (len(accepted), refusal, os.statvfs(mount).f_bavail) == (2 * MEBIBYTE, errno.EDQUOT, 0)
    with open(mount / "file", "r+b", buffering=0) as file:
        file.write(b"an overwrite needs no room")
    mount.commit()
    assert "quota" in cbfs.refusal("put", "-", "more", "--volume", mount.volume, input=bytes(1000), code=8)
    (mount / "file").unlink()
    assert write_until_refused(mount / "again", 2)[1] is None
    mount.unmount()


def test_writes_stop_short_of_the_ledgers_own_limit_so_that_all_of_them_commit(new_machine):
    cbfs = new_machine(parameters={"max_volume_size": 8 * MEBIBYTE})
    mount = cbfs.mount()
    accepted, refusal = write_until_refused(mount / "file", 9)
    assert (refusal, len(accepted) > 7 * MEBIBYTE) == (errno.EDQUOT, True)
    mount.unmount()
    assert cbfs("get", "file", "-").stdout == accepted


def test_a_small_unlinked_file_does_not_pin_the_cache(cbfs, volume):
    mount = cbfs.mount("--cache-size", "16MiB", volume=volume)
    with tempfile.TemporaryFile(dir=mount, buffering=0) as scratch, open(mount / "file", "wb", buffering=0) as file:
        for number in range(40):
            file.write(b"x" * MEBIBYTE)
            scratch.write(b"%02d" % number)
        os.posix_fadvise(scratch.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(scratch.fileno(), 100, 0) == b"".join(b"%02d" % number for number in range(40))


def test_a_cache_from_after_a_restored_backup_is_not_laid_over_another_history(new_machine, tmp_path):
    cbfs = new_machine()
    cbfs("put", "-", "first", input=b"1")
    cbfs("down")
    shutil.copytree(cbfs.home.cluster, tmp_path / "backup")
    mount = cbfs.mount("--cache-dir", tmp_path / "cache")
    (mount / "directory").mkdir()
    cbfs("down")
    shutil.rmtree(cbfs.home.cluster)
    shutil.copytree(tmp_path / "backup", cbfs.home.cluster)
    cbfs("put", "-", "other", input=b"2")

    assert b"restored from a backup" in mount.attach().stderr
    (mount / "directory/precious").write_text("kept")
    assert "restored from a backup" in cbfs.refusal("commit", code=9)
    assert ((mount / "directory/precious").read_text(), cbfs("ls").stdout) == ("kept", b"first\nother\n")


def test_an_edit_to_a_file_deleted_long_ago_elsewhere_still_commits(new_machine):
    cbfs = new_machine(parameters={"released_object_retention": 0})
    mount = cbfs.mount("--sync-interval", "1h")
    (mount / "file").write_bytes(noise(50_000))
    mount.commit()
    mount.shell("echo >> file; sync file")
    mount.kill()
    cbfs("rm", "file")
    cbfs("commit")
    cbfs("down")
    assert os.listdir(mount) == []
    assert cbfs("get", "file", "-").stdout == noise(50_000) + b"\n"


@pytest.mark.logs_errors
def test_a_commit_with_a_relay_away_says_that_it_has_fewer_shards(new_machine):
    cbfs = new_machine()
    mount = cbfs.mount()
    shards = cbfs.home.cluster / "relay-3/shards"
    shards.rmdir()
    shards.touch()
    (mount / "file").write_bytes(noise(5000))
    for result in (cbfs("commit"), cbfs("put", "-", "other", input=b"x"), cbfs("status")):
        assert b"verify --repair" in result.stderr + result.stdout
    shards.unlink()
    cbfs("verify", "--repair")
    assert b"verify --repair" not in cbfs("commit").stderr


@pytest.mark.logs_errors
def test_a_mount_adds_the_shards_that_a_relay_missed_once_it_is_back(new_machine):
    cbfs = new_machine()
    mount = cbfs.mount("--sync-interval", "1")
    shards = cbfs.home.cluster / "relay-3/shards"
    shards.rmdir()
    shards.touch()
    (mount / "file").write_bytes(noise(5000))
    assert mount.commit()["thin_objects"] == 3
    shards.unlink()
    wait_until(lambda: mount.status()["thin_objects"] == 0)
    cbfs("verify")
