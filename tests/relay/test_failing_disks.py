import errno
import os
import stat

import pytest

from cbfs.errors import CapacityError, NewerVersionError
from cbfs.ids import ObjectId, VolumeId
from cbfs.store_version import VERSION_FILE
from relay.records import RecordStore
from relay.shards import ShardStore

VOLUME, OBJECT = VolumeId.random(), ObjectId.random()


@pytest.mark.parametrize("failing", ["the file", "its directory", "the directory above"])
@pytest.mark.parametrize("number", [errno.EIO, errno.ENOSPC])
def test_a_shard_that_was_not_synced_is_not_there_and_a_retry_syncs_it_again(tmp_path, monkeypatch, failing, number):
    store, fsync, failures, synced = ShardStore(tmp_path, 100), os.fsync, [number] * 2, []

    def failing_fsync(descriptor):
        status = os.fstat(descriptor)
        is_root = os.path.samestat(status, (tmp_path / "shards").stat())
        is_own = not is_root and not os.path.samestat(status, tmp_path.stat())
        kind = (
            "the file"
            if stat.S_ISREG(status.st_mode)
            else "its directory"
            if is_own
            else "the directory above" * is_root
        )
        if kind == failing and failures:
            raise OSError(failures.pop(), "it failed")
        synced.append(kind)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", failing_fsync)
    for _ in range(2):
        with pytest.raises(CapacityError if number == errno.ENOSPC else OSError):
            store.put(VOLUME, OBJECT, 0, b"shard")
        assert (store.get(VOLUME, OBJECT, 0), store.used_bytes, store.count) == (None, 0, 0)
    store.put(VOLUME, OBJECT, 0, b"shard")
    assert failing in synced
    assert (store.get(VOLUME, OBJECT, 0), store.used_bytes, store.count) == (b"shard", 5, 1)


def test_a_volumes_directory_that_a_crash_left_unsynced_is_synced_before_a_shard_counts(tmp_path, monkeypatch):
    (tmp_path / "shards" / VOLUME.hex()).mkdir(parents=True)
    store, fsync, synced = ShardStore(tmp_path, 100), os.fsync, []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino) or fsync(descriptor))
    store.put(VOLUME, OBJECT, 0, b"shard")
    assert (tmp_path / "shards").stat().st_ino in synced
    synced.clear()
    store.put(VOLUME, OBJECT, 1, b"shard")
    assert len(synced) == 2


def test_records_that_a_newer_release_wrote_are_left_as_they_are(tmp_path):
    RecordStore(tmp_path).close()
    (tmp_path / "records" / VERSION_FILE).write_text("2\n")
    before = (tmp_path / "records" / "data.mdb").read_bytes()
    with pytest.raises(NewerVersionError):
        RecordStore(tmp_path)
    assert (tmp_path / "records" / "data.mdb").read_bytes() == before
