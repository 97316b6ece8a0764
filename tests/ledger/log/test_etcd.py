"""What only a shared log meets: rivals, lost answers, failing members, a full or wiped etcd, and TLS."""

import time
from base64 import b64decode, b64encode
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from cbfs.errors import AuthError, CapacityError, IntegrityError, InvalidError, NotFoundError, UnavailableError
from ledger.log import gateway
from ledger.log.etcd import PART_SIZE, EtcdLog, EtcdSettings
from tests.support.etcd import Etcd, write_certificates
from tests.support.waiting import wait_until

pytestmark = pytest.mark.slow

TWO_PARTS = PART_SIZE + 1


@pytest.fixture
def log(etcd, connect):
    opened = connect(etcd.settings)
    assert opened.begin_at(0)
    return opened


def parts(etcd, name):
    span = {"key": f"/cbfs/{name}/part/", "range_end": f"/cbfs/{name}/part0"}
    request = {field: b64encode(key.encode()).decode() for field, key in span.items()}
    return [b64decode(pair["key"]) for pair in etcd.call("kv/range", {**request, "keys_only": True}).get("kvs", ())]


def after_request(log, number, action):
    """Runs `action` once etcd has carried out the log's next request but `number`, before the answer is seen."""
    post, seen = log._gateway._post, []

    def posting(*arguments):
        answer = post(*arguments)
        seen.append(answer)
        if len(seen) == number + 1:
            action()
        return answer

    log._gateway._post = posting
    return seen


def lose_answer():
    raise gateway._MemberFailed("lost")


def crash():
    raise SystemExit


def test_a_log_is_begun_once_and_at_any_length(etcd, connect):
    first, second = connect(etcd.settings), connect(etcd.settings)
    assert (first.begin_at(41), second.begin_at(7), first.begin_at(41)) == (True, False, False)
    assert (second.length(), list(second.read_from(1))) == (41, [])
    assert (second.append(1, b"x"), second.append(42, b"x")) == (False, True)


def test_logs_of_different_names_do_not_meet(etcd, log, name):
    other = EtcdLog(etcd.settings, name + "0")
    assert other.begin_at(0)
    assert other.append(1, b"other")
    other.close()
    assert list(log.read_from(1)) == []


def test_reading_nothing_new_takes_one_request(log):
    log.append(1, b"x")
    requests = after_request(log, 0, lambda: None)
    assert (list(log.read_from(2)), len(requests)) == ([], 1)


def test_trimming_keeps_the_newest_entry(log):
    for index in (1, 2):
        log.append(index, bytes(TWO_PARTS))
    log.trim(99)
    assert list(log.read_from(1)) == [(2, bytes(TWO_PARTS))]


def test_racing_writers_leave_no_gap_and_one_winner_for_each_index(etcd, log, connect, name):
    def write(writer):
        own, won = connect(etcd.settings), []
        while (index := own.length() + 1) <= 40:
            entry = (b"%d by %d" % (index, writer)).ljust(100_000 if index % 4 == 0 else 0)
            if own.append(index, entry):
                won.append((index, entry))
        return won

    with ThreadPoolExecutor(4) as pool:
        won = sorted(entry for entries in pool.map(write, range(4)) for entry in entries)
    assert [index for index, _ in won] == list(range(1, 41))
    assert list(log.read_from(1)) == won
    assert len(parts(etcd, name)) == 10


@pytest.mark.parametrize(("size", "number"), [(1, 0), (TWO_PARTS, 0), (TWO_PARTS, 2)])
def test_a_writer_whose_answer_is_lost_finds_its_own_entry(log, size, number):
    after_request(log, number, lose_answer)
    assert log.append(1, bytes(size))
    assert list(log.read_from(1)) == [(1, bytes(size))]


def test_a_lost_answer_does_not_make_a_rivals_equal_entry_ones_own(etcd, log, connect):
    assert connect(etcd.settings).append(1, b"same")
    after_request(log, 0, lose_answer)
    assert not log.append(1, b"same")


def test_a_lost_answer_about_an_entry_since_trimmed_is_admitted(etcd, log, connect):
    rival = connect(etcd.settings)
    after_request(log, 0, lambda: (rival.append(2, b"y"), rival.trim(2), lose_answer()))
    with pytest.raises(UnavailableError, match="whether it was written"):
        log.append(1, b"x")


def test_a_lost_answer_does_not_hide_who_began_the_log(etcd, connect):
    log = connect(etcd.settings)
    after_request(log, 0, lose_answer)
    assert log.begin_at(3)


def test_the_next_append_clears_what_a_crash_or_a_loser_left(etcd, log, connect, name):
    crashing, losing = connect(etcd.settings), connect(etcd.settings)
    after_request(crashing, 1, crash)
    with pytest.raises(SystemExit):
        crashing.append(1, bytes(TWO_PARTS))
    assert len(parts(etcd, name)) == 2
    after_request(losing, 0, lambda: log.append(1, b"small"))
    assert not losing.append(1, bytes(TWO_PARTS))
    assert (parts(etcd, name), list(log.read_from(1))) == ([], [(1, b"small")])


def test_an_entry_trimmed_while_it_is_read_is_skipped_not_torn(etcd, log, connect):
    log.append(1, bytes(TWO_PARTS))
    log.append(2, b"left")
    after_request(log, 1, lambda: connect(etcd.settings).trim(2))
    assert list(log.read_from(1)) == [(2, b"left")]


def test_a_missing_part_is_damage(etcd, log, name):
    log.append(1, bytes(TWO_PARTS))
    etcd.call("kv/deleterange", {"key": b64encode(parts(etcd, name)[1]).decode()})
    with pytest.raises(IntegrityError, match="lacks a part"):
        list(log.read_from(1))


def test_proxy_variables_are_ignored(etcd, connect, monkeypatch):
    for variable in ("http_proxy", "HTTP_PROXY", "ALL_PROXY"):
        monkeypatch.setenv(variable, "not a proxy")
    assert connect(etcd.settings).begin_at(0)


def test_the_log_rides_out_a_killed_leader_and_a_frozen_member_but_needs_a_quorum(tmp_path, connect, monkeypatch):
    with Etcd(tmp_path, 3) as etcd:
        leader = etcd.leader()
        log = connect(EtcdSettings(etcd.urls[leader:] + etcd.urls[:leader]))
        assert log.begin_at(0)
        etcd.kill(leader)
        assert log.append(1, b"1")
        etcd.start(leader)

        in_use = etcd.urls.index(log._gateway._urls[log._gateway._current])
        etcd.freeze(in_use)
        assert log.append(2, b"2")
        began = time.monotonic()
        assert log.length() == 2
        assert time.monotonic() - began < gateway.MEMBER_TIMEOUT
        etcd.thaw(in_use)

        etcd.kill(0)
        etcd.kill(1)
        with monkeypatch.context() as patch:
            patch.setattr(gateway, "CLUSTER_TIMEOUT", 0.4)
            for call in (log.length, lambda: list(log.read_from(3)), lambda: log.trim(1), lambda: log.append(3, b"3")):
                began = time.monotonic()
                with pytest.raises(UnavailableError, match="more than half"):
                    call()
                assert time.monotonic() - began < 2
        etcd.start(0)
        # The attempt that was given up on may have got through after all.
        log.append(3, b"3")
        assert list(log.read_from(1)) == [(1, b"1"), (2, b"2"), (3, b"3")]


def test_the_database_stays_small_under_append_and_trim(tmp_path, connect):
    # etcd reuses a page only after committing, which it otherwise does ten times a second.
    with Etcd(tmp_path, options=["--backend-batch-limit=1"]) as etcd:
        log = connect(etcd.settings)
        log.begin_at(0)
        for index in range(1, 81):
            assert log.append(index, bytes(200_000))
            log.trim(index)
        assert int(etcd.call("maintenance/status", {})["dbSize"]) < 8 << 20


def test_a_full_database_is_named_and_can_still_be_read_trimmed_and_cured(tmp_path, connect):
    with Etcd(tmp_path, options=[f"--quota-backend-bytes={2 << 20}", "--backend-batch-limit=1"]) as etcd:
        log, written = connect(etcd.settings), []
        log.begin_at(0)
        with pytest.raises(CapacityError, match="alarm disarm"):
            written.extend(log.append(index, bytes(60_000)) for index in range(1, 1000))
        assert log.length() == len(written) == len(list(log.read_from(1)))
        log.trim(len(written))

        def shrunk():
            etcd.call("maintenance/defragment", {})
            return int(etcd.call("maintenance/status", {})["dbSize"]) < 1 << 20

        wait_until(shrunk)
        for alarm in etcd.call("maintenance/alarm", {"action": "GET"})["alarms"]:
            etcd.call("maintenance/alarm", {**alarm, "action": "DEACTIVATE"})
        assert log.append(len(written) + 1, b"x")


def test_a_wiped_etcd_is_never_taken_for_an_empty_log(tmp_path, connect):
    with Etcd(tmp_path) as etcd:
        log = connect(etcd.settings)
        log.begin_at(0)
        etcd.wipe()
        for call in (
            lambda: log.append(1, b"x"),
            lambda: log.append(1, bytes(TWO_PARTS)),
            lambda: list(log.read_from(1)),
            lambda: log.trim(1),
            log.length,
        ):
            with pytest.raises(NotFoundError, match="wiped"):
                call()
        assert log.begin_at(5)


def test_tls_takes_the_right_certificates_and_explains_the_wrong_ones(tmp_path, connect):
    other = tmp_path / "other"
    write_certificates(other)
    with Etcd(tmp_path, tls=True) as etcd:
        log = connect(etcd.settings)
        assert log.begin_at(0)
        assert log.append(1, bytes(TWO_PARTS))
        for change, complaint in [
            ({"ca": other / "ca.pem"}, "cannot be verified"),
            ({"ca": None}, "cannot be verified"),
            ({"cert": None, "key": None}, "refused the client certificate"),
            ({"cert": other / "client.pem", "key": other / "client.key"}, "refused the client certificate"),
        ]:
            with pytest.raises(AuthError, match=complaint):
                connect(replace(etcd.settings, **change)).length()


def test_unusable_settings_are_refused_before_any_connection(tmp_path):
    write_certificates(tmp_path)
    secure = ("https://127.0.0.1:1",)
    for settings, complaint in [
        (EtcdSettings(()), "at least one URL"),
        *[
            (EtcdSettings((url,)), "not the URL")
            for url in ("127.0.0.1:1", "http://", "http://127.0.0.1:x", "http://127.0.0.1:1/v3", "http://[")
        ],
        (EtcdSettings(("http://127.0.0.1:1",), ca=tmp_path / "ca.pem"), "write it with https"),
        (EtcdSettings(secure, ca=tmp_path / "absent"), "cannot read .*absent"),
        (EtcdSettings(secure, ca=tmp_path / "ca.key"), "holds no certificate"),
        (EtcdSettings(secure, key=tmp_path / "client.key"), "without its certificate"),
        (EtcdSettings(secure, cert=tmp_path / "client.pem", key=tmp_path / "ca.key"), "not a certificate and its key"),
    ]:
        with pytest.raises(InvalidError, match=complaint):
            EtcdLog(settings, "name")
    with pytest.raises(InvalidError, match="no slash"):
        EtcdLog(EtcdSettings(secure), "a/b")
