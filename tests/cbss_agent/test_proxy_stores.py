import os
from contextlib import closing

import pytest

from cbfs.chain.secrets.committees import CeremonyId
from cbfs.chain.signed import Signed
from cbfs.clock import DAY_MS, wall_clock
from cbfs.crypto.wallet import Wallet
from cbfs.errors import CapacityError, NewerVersionError
from cbfs.ids import Address, Digest
from cbss_agent.proxy.admission import Admission
from cbss_agent.proxy.served_log import ServedLog, UnsentReceipt
from cbss_agent.proxy.shares import ShareStore


def test_old_marks_of_finished_ceremonies_go_but_never_the_newest_or_an_open_ones(tmp_path):
    store, ids = ShareStore(tmp_path, Wallet.random()), [CeremonyId.random() for _ in range(300)]
    for age, ceremony_id in enumerate(ids):
        (path := tmp_path / f"finished/{ceremony_id}.finished").touch()
        os.utime(path, (0, wall_clock() / 1000 - age))
    store.prune_finished(wall_clock(), ())
    assert all(map(store.is_finished, ids))
    store.prune_finished(wall_clock() + 31 * DAY_MS, {ids[-1]})
    assert list(filter(store.is_finished, ids)) == [*ids[:256], ids[-1]]


def test_the_record_of_what_was_served_holds_one_day(tmp_path):
    ids, request = [Digest.random() for _ in range(40)], Signed.by(Wallet.random(), b"tag", Digest.random())
    with closing(ServedLog(tmp_path)) as served:
        for index, release_id in enumerate(ids):
            served.record(release_id, UnsentReceipt(request, CeremonyId.random(), index * 8640))
        assert list(filter(served.has_served, ids)) == ids[-11:]


def test_shares_of_a_newer_release_are_left_alone(tmp_path):
    ShareStore(tmp_path, Wallet.random())
    (tmp_path / "shares/.draft-1").touch()
    (tmp_path / "version").write_bytes(b"2\n")
    with pytest.raises(NewerVersionError):
        ShareStore(tmp_path, Wallet.random())
    assert (tmp_path / "shares/.draft-1").exists()


def admitted(admit, count):
    for index in range(count):
        try:
            admit(index)
        except CapacityError:
            return index
    return count


def test_each_address_and_each_runner_has_a_rate_of_its_own():
    admission, runner = Admission(), Address.random()
    admission.note_runner("home", runner, holds_the_job=True)
    assert admitted(lambda _: admission.admit_query("copier", runner, 0), 5000) == 64
    assert admitted(lambda source: admission.admit_query(source, Address.random(), 0), 5000) == 256 - 64
    assert admitted(lambda _: admission.admit_query("home", runner, 0), 5000) == 2048
    assert admitted(lambda _: admission.admit_query("newcomer", Address.random(), 1), 5000) == 20
    assert [admitted(lambda _, each=each: admission.admit_call(each, 0), 5000) for each in "ab"] == [4096] * 2
