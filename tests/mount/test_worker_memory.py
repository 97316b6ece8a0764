"""What keeps many mounts small together."""

import re
from pathlib import Path

import pytest
import trio

from cbfs.tasks import background_tasks
from mount.sync.activity import Activity
from mount.sync.upload_slots import BYTES_IN_FLIGHT, bytes_in_flight
from tests.support.trees import noise
from tests.support.waiting import wait_until


def test_two_uploads_have_the_full_bound_and_a_third_goes_ahead_with_less(tmp_path):
    with bytes_in_flight(tmp_path) as first:
        with bytes_in_flight(tmp_path) as second, bytes_in_flight(tmp_path) as third:
            assert first == second == BYTES_IN_FLIGHT > third > 0
        with bytes_in_flight(tmp_path) as later:
            assert later == BYTES_IN_FLIGHT
    with bytes_in_flight(tmp_path / "absent") as without_locks:
        assert without_locks == third


async def test_a_pause_comes_only_after_all_work_has_ended(autojump_clock):
    activity = Activity()

    async def work(start, seconds):
        await trio.sleep(start)
        with activity.busy():
            await trio.sleep(seconds)

    async with background_tasks() as nursery:
        for start, seconds in ((10, 20), (11, 1), (30.5, 0.25)):
            nursery.start_soon(work, start, seconds)
        await activity.wait_for_pause(1)
        assert 31.75 <= trio.current_time() <= 32.75
        with trio.move_on_after(1000) as idle:
            await activity.wait_for_pause(1)
        assert idle.cancelled_caught


@pytest.mark.slow
def test_a_worker_gives_back_the_memory_that_an_upload_and_a_download_took(mount):
    def mebibytes(pid, field):
        return int(re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024

    def check(action):
        worker = mount.status()["pids"][1]
        before = mebibytes(worker, "VmRSS")
        action()
        assert mebibytes(worker, "VmHWM") > before + 16
        wait_until(lambda: mebibytes(worker, "VmRSS") < before + 12)

    check(lambda: ((mount / "file").write_bytes(noise(24 * 2**20)), mount.commit()))
    mount.go_cold()
    check((mount / "file").read_bytes)
