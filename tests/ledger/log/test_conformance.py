"""What every back end of the log must do."""

import random
from contextlib import closing

import pytest

from ledger.log.etcd import INLINE_SIZE, PAGE_KEYS, PART_SIZE, EtcdLog
from ledger.log.local import LocalLog

pytestmark = pytest.mark.slow


@pytest.fixture(params=["local", "etcd"])
def open_log(request, tmp_path, etcd, name):
    if request.param == "local":
        return lambda: closing(LocalLog(tmp_path))
    with closing(EtcdLog(etcd.settings, name)) as log:
        assert log.begin_at(0)
    return lambda: closing(EtcdLog(etcd.settings, name))


@pytest.fixture
def log(open_log):
    with open_log() as opened:
        yield opened


def test_a_new_log_is_empty(log):
    log.trim(0)
    log.trim(5)
    assert (log.length(), list(log.read_from(1))) == (0, [])


def test_the_log_takes_only_the_next_index_and_keeps_its_place_when_trimmed(log):
    assert [log.append(index, b"%d" % index) for index in (2, 1, 1, 2, 3)] == [False, True, False, True, True]
    log.trim(3)
    assert list(log.read_from(1)) == [(3, b"3")]
    log.trim(9)
    assert log.length() == 3
    assert (log.append(0, b"0"), log.append(1, b"1"), log.append(4, b"4")) == (False, False, True)


def test_reading_starts_anywhere_and_keeps_the_order(log):
    entries = [(index, b"%d" % index) for index in range(1, 2 * PAGE_KEYS + 3)]
    assert all(log.append(*entry) for entry in entries)
    for start in (1, 2, 3, 4, PAGE_KEYS + 3, len(entries), len(entries) + 1, len(entries) + 9):
        assert list(log.read_from(start)) == entries[start - 1 :]


def test_entries_of_every_size_come_back_whole(log):
    sizes = (0, 1, INLINE_SIZE, INLINE_SIZE + 1, PART_SIZE, PART_SIZE + 1, 17 << 20)
    entries = [(index, random.Random(index).randbytes(size)) for index, size in enumerate(sizes, 1)]
    assert all(log.append(*entry) for entry in entries)
    assert not log.append(len(sizes), bytes(PART_SIZE))
    assert list(log.read_from(1)) == entries


def test_the_log_outlasts_its_writer(open_log):
    with open_log() as log:
        assert log.append(1, b"kept")
    with open_log() as log:
        assert (log.length(), list(log.read_from(1))) == (1, [(1, b"kept")])
