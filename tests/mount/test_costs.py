"""What work costs, counted in bytes and objects rather than in time."""

import os

from tests.support.trees import noise
from tests.support.waiting import wait_until

MEBIBYTE = 2**20


def stored_bytes(cbfs):
    return sum(relay["used_bytes"] for relay in cbfs.status()["relays"])


def cached(mount, kind):
    return [path for path in (mount.cache / "objects" / kind).iterdir() if path.suffix != ".part"]


def test_a_small_edit_to_a_cold_large_file_fetches_nothing_and_uploads_little(cbfs, mount):
    (mount / "large").write_bytes(noise(24 * MEBIBYTE))
    mount.go_cold()
    before = stored_bytes(cbfs)
    with open(mount / "large", "r+b", buffering=0) as file:
        os.pwrite(file.fileno(), b"x" * 4096, 12 * MEBIBYTE)
    mount.commit()
    assert stored_bytes(cbfs) - before < 100_000
    assert len(cached(mount, "data")) == 1


def test_reading_in_order_fetches_ahead_and_a_glance_does_not(mount):
    (mount / "large").write_bytes(noise(24 * MEBIBYTE))
    mount.go_cold()
    with open(mount / "large", "rb", buffering=0) as file:
        file.read(100)
        mount.pull()
        assert len(cached(mount, "data")) == 1
        file.read(2 * MEBIBYTE)
        wait_until(lambda: len(cached(mount, "data")) >= 4)


def test_a_cold_mount_fetches_only_the_part_of_the_manifest_that_it_needs(cbfs, volume, tmp_path):
    for number in range(12_000):
        (tmp_path / f"{number // 500}").mkdir(exist_ok=True)
        (tmp_path / f"{number // 500}/{number}").write_bytes(b"%250d" % number)
    cbfs("put", tmp_path, "tree", "--volume", volume)
    mount = cbfs.mount(volume=volume)
    assert (mount / "tree/7/3600").read_bytes() == b"%250d" % 3600
    assert len(cached(mount, "metadata")) < cbfs.json("volume", "info", volume)["objects"] * 0.7


def test_the_worker_has_every_core_back_after_an_upload(mount):
    (mount / "file").write_bytes(noise(MEBIBYTE))
    mount.commit()
    threads = os.listdir(f"/proc/{mount.status()['pids'][1]}/task")
    assert {frozenset(os.sched_getaffinity(int(thread))) for thread in threads} == {frozenset(os.sched_getaffinity(0))}


def test_runs_of_zeros_take_no_room_in_the_cache_or_in_the_volume(cbfs, volume):
    mount = cbfs.mount("--sync-interval", "1h", volume=volume)
    content = b"start" + bytes(20 * MEBIBYTE) + b"end"
    (mount / "file").write_bytes(noise(100_000))
    with open(mount / "file", "r+b") as file:
        file.write(content)
    assert mount.status()["pending_bytes"] < 10_000
    mount.go_cold()
    assert ((mount / "file").stat().st_blocks < 20, (mount / "file").read_bytes() == content) == (True, True)
