import csv
import errno
import gc
import gzip
import io
import os
import pickle
import random
import tarfile
import tracemalloc
import zipfile

import pytest

import cbfs
from cbfs.volume import file_content
from tests.support.waiting import wait_until

MIB = 2**20


@pytest.fixture
def small_buffers(monkeypatch):
    monkeypatch.setattr(file_content, "_MAX_UNSENT", 20_000)


def stored_bytes(volume):
    return volume._inner.repository.store.traffic.stored_bytes


@pytest.mark.parametrize("mode", ["r+b", "w+b", "a+b", "wb", "ab"])
@pytest.mark.slow
def test_random_calls_do_what_they_do_to_a_local_file(client, name, volume, tmp_path, small_buffers, mode):
    rng, local = random.Random(mode), tmp_path / "file"
    for first in (b"tiny", rng.randbytes(30_000)):
        local.write_bytes(first)
        volume.put("file", first)
        with volume.open("file", mode) as ours, open(local, mode, buffering=0) as theirs:
            for _ in range(40):
                size = rng.choice([0, 1, 300, 9000, 25_000])
                calls = [("write", rng.randbytes(size)), ("write", bytes(size)), ("seek", rng.randrange(60_000))]
                calls += [("seek", 0, os.SEEK_END), ("truncate", rng.randrange(60_000))]
                method, *arguments = rng.choice(calls + [("read", size)] * 2 * ("+" in mode))
                assert getattr(ours, method)(*arguments) == getattr(theirs, method)(*arguments)
                if "a" in mode:
                    ours.flush()
                    ours.seek(theirs.tell())
        assert volume.get("file") == local.read_bytes()
        volume.commit()
        assert client.open(name).get("file") == local.read_bytes()
    assert volume.verify().healthy


def test_the_standard_library_takes_it_for_a_file(volume):
    rows = [["naïve", "a\nb"], ["1", "2"]]
    with volume.open("a.zip", "wb") as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("one", b"1" * 5000)
    with volume.open("a.zip", "r+b") as file, zipfile.ZipFile(file, "a") as archive:
        archive.writestr("two", b"2")
    with volume.open("a.tar.gz", "wb") as file, tarfile.open(fileobj=file, mode="w:gz") as tar:
        tar.add(__file__, "test.py")
    with volume.open("a.gz", "xb") as file, gzip.open(file, "wt") as text:
        text.write("squeezed")
    with volume.open("a.csv", "w", newline="", encoding="utf-16") as file:
        csv.writer(file).writerows(rows)
    pickle.dump(rows, volume.open("dropped/a.pickle", "wb"))

    archive = zipfile.ZipFile(volume.open("a.zip", "rb"))
    assert [archive.read(each) for each in archive.namelist()] == [b"1" * 5000, b"2"]
    with tarfile.open(fileobj=volume.open("a.tar.gz", "rb")) as tar:
        assert tar.extractfile("test.py").readline() == b"import csv\n"
    assert gzip.decompress(volume.get("a.gz")) == b"squeezed"
    assert list(csv.reader(volume.open("a.csv", newline="", encoding="utf-16"))) == rows
    assert pickle.load(volume.open("dropped/a.pickle", "rb")) == rows
    assert isinstance(volume.open("a.csv"), io.TextIOWrapper)
    volume.put("short", b"x")
    assert not zipfile.is_zipfile(volume.open("short", "rb"))


def test_a_block_that_raises_leaves_the_file_as_it_was(volume):
    volume.put("file", b"old")
    volume.commit()
    for path, mode, data in [("file", "w", "new"), ("file", "ab", bytes(MIB)), ("new/file", "xb", b"new")]:
        with pytest.raises(ZeroDivisionError), volume.open(path, mode) as file:  # noqa: PT012
            file.write(data)
            file.write(1 / 0)
        assert file.closed
    assert not volume.has_changes


def test_a_file_is_not_saved_after_a_write_has_failed(client, name, small_buffers):
    volume = client.create(name, quota=MIB)
    file = volume.open("file", "wb")
    with pytest.raises(cbfs.CapacityError) as caught:
        file.write(os.urandom(2 * MIB))
    assert caught.value.errno == errno.ENOSPC
    with pytest.raises(OSError, match="none of its changes were saved"):
        file.close()
    assert not volume.exists("file")


def test_a_read_that_failed_partway_is_not_continued_from_the_wrong_place(volume, monkeypatch):
    async def outage(_):
        raise cbfs.UnavailableError("no relay answers")

    volume.put("file", data := os.urandom(300_000))
    with volume.open("file", "rb") as file:
        assert file.read(10) == data[:10]
        with monkeypatch.context() as patch:
            patch.setattr(volume._inner.repository.reader, "read", outage)
            with pytest.raises(TimeoutError):
                file.read(280_000)
        with pytest.raises(OSError, match="seek before"):
            file.read(280_000)
        file.seek(10)
        assert file.read() == data[10:]


def test_a_size_that_is_not_whole_cannot_spoil_the_commit(volume):
    with volume.open("file", "wb") as file, pytest.raises(TypeError):
        file.truncate(1e4)
    assert volume.stat("file").size == 0


@pytest.mark.slow
def test_a_commit_leaves_open_files_to_the_next(client, name, volume, small_buffers):
    data = os.urandom(300_000)
    with volume.open("slow", "w+b") as file:
        file.write(data)
        file.seek(0)
        assert file.read(10) == data[:10]
        volume.put("quick", b"1")
        volume.commit()
        assert client.open(name).glob("*") == ["quick"]
        file.seek(0, os.SEEK_END)
        file.write(data)
    volume.commit()
    assert client.open(name).get("slow") == data * 2


@pytest.mark.slow
def test_an_open_file_outlives_the_uncommitted_one_that_it_started_from(client, name, volume):
    volume.put("file", data := os.urandom(5000))
    with volume.open("file", "r+b") as file:
        volume.discard()
        file.write(b"new")
    volume.commit()
    assert client.open(name).get("file") == b"new" + data[3:]


def test_two_that_append_keep_both_and_two_that_create_keep_the_first(volume):
    with volume.open("log", "a") as one, volume.open("log", "a") as two:
        one.write("1" * 300)
        two.write("2")
    assert volume.get("log") == b"2" + b"1" * 300
    late = volume.open("lock", "x")
    volume.put("lock", b"first")
    with pytest.raises(FileExistsError):
        late.close()
    assert volume.get("lock") == b"first"


def test_writing_keeps_a_file_s_mode_and_hard_links(volume, tmp_path):
    (tmp_path / "one").write_bytes(b"old")
    (tmp_path / "one").chmod(0o700)
    (tmp_path / "two").hardlink_to(tmp_path / "one")
    volume.upload(tmp_path, "")
    with volume.open("one", "wb") as file:
        file.write(b"new")
    assert (volume.get("two"), volume.stat("one").mode & 0o777) == (b"new", 0o700)


@pytest.mark.slow
def test_a_seek_past_the_end_stores_nothing_and_has_a_limit(volume):
    with volume.open("sparse", "wb") as file:
        file.seek(2**40)
        file.write(b"end")
    volume.commit()
    assert volume.get("sparse", offset=-5) == b"\0\0end"
    assert stored_bytes(volume) < 10_000
    with pytest.raises(OSError, match="at most") as caught, volume.open("sparse", "ab") as file:
        file.truncate(2**53 + 1)
    assert caught.value.errno == errno.EFBIG


def test_a_writer_in_a_reference_cycle_is_saved_whole(volume):
    file = volume.open("file", "w")
    file.write("buffered")
    file.cycle = file
    del file
    gc.collect()
    assert volume.get("file") == b"buffered"


@pytest.mark.parametrize(
    ("mode", "options"), [("", {}), ("rw", {}), ("rbt", {}), ("ww", {}), ("U", {}), ("wb", {"encoding": "utf-8"})]
)
def test_a_mode_that_open_refuses_is_refused(client, mode, options):
    with pytest.raises(cbfs.InvalidError, match="mode") as caught:
        client.open("workspace").open("file", mode, **options)
    assert isinstance(caught.value, ValueError)


@pytest.mark.slow
def test_a_large_file_streams_both_ways_and_a_range_fetches_little(client, name, volume):
    block = os.urandom(MIB)
    volume._inner.repository.bytes_in_flight = 4 * MIB
    tracemalloc.start()
    try:
        with volume.open("large", "wb") as file:
            for _ in range(96):
                file.write(block)
        volume.commit()
        with client.open(name).open("large", "rb") as file:
            assert sum(chunk == block for chunk in iter(lambda: file.read(MIB), b"")) == 96
        assert tracemalloc.get_traced_memory()[1] < 80 * MIB
    finally:
        tracemalloc.stop()
    cold = client.open(name)
    traffic = cold._inner.repository.store.traffic
    assert cold.get("large", offset=50 * MIB + 5, length=10) == block[5:15]
    with cold.open("large", "rb") as file:
        file.seek(20 * MIB)
        assert file.read(10) == block[:10]
        assert traffic.fetched_bytes < 13 * MIB
        file.read(MIB)
        wait_until(lambda: traffic.fetched_bytes > 11 * MIB)
