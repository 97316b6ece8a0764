import time

import pytest

from ledger.running_time import MAX_STEP, RunningTime


def test_a_pause_is_left_out_at_the_first_reading_after_it():
    now = [50.0]
    running = RunningTime(lambda: now[0])
    for step, expected in ((1, 1), (1.5, 2.5), (100_000, 2.5 + MAX_STEP), (1, 3.5 + MAX_STEP)):
        now[0] += step
        assert running() == expected


@pytest.mark.slow
def test_a_stopped_cluster_keeps_its_history_and_takes_the_next_commit(new_machine):
    """The pause is longer than every window here: retention, uploads, relays' health and their view of the ledger."""
    windows = {
        "released_object_retention": 7,
        "orphan_shard_ttl": 7,
        "max_relay_health": 57,
        "relay_heartbeat_ms": 1000,
    }
    cbfs = new_machine(parameters=windows | {"relay_refresh_ms": 2000, "relay_max_staleness_ms": 7000})
    mount = cbfs.mount("--sync-interval", "1h")
    for content in (b"old", b"new"):
        (mount / "file").write_bytes(content * 5000)
        mount.commit()
    with cbfs.cluster_frozen():
        time.sleep(9)
        (mount / "later").write_bytes(b"later" * 5000)
    cbfs("snapshot", "create", "old", "--at", "1")
    mount.commit()
    assert (cbfs.mount("--at", "old") / "file").read_bytes() == b"old" * 5000
