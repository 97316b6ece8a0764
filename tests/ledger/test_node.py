import shutil
from contextlib import closing, contextmanager

import pytest

from cbfs.database import Database
from cbfs.errors import AuthError, CapacityError, ConflictError, UnavailableError
from cbfs.ids import Nonce, PublicKey
from ledger.log.entries import Tick
from ledger.log.local import LocalLog


def dump(directory):
    with closing(Database(directory)) as database, database.reading() as transaction:
        return {key: value for key, value in transaction.cursor() if not key.startswith(b"position")}


async def test_the_log_alone_rebuilds_the_same_state(bench):
    await bench.create()
    for _ in range(3):
        bench.seconds += 100
        await bench.commit()
    bench.close()
    before = dump(bench.directory / "state")
    shutil.rmtree(bench.directory / "state")
    bench.start()
    assert (await bench.owner.volume(bench.volume_id)).volume.commit_number == 3
    bench.close()
    assert dump(bench.directory / "state") == before


async def test_an_entry_that_is_in_the_log_is_not_reported_as_refused(bench, monkeypatch):
    writing = bench.node._state.writing

    @contextmanager
    def writing_to_a_full_disk():
        with writing() as state:
            yield state
            raise CapacityError("no room")

    index = bench.node.position.index
    monkeypatch.setattr(bench.node._state, "writing", writing_to_a_full_disk)
    with pytest.raises(UnavailableError, match="yet to apply"):
        bench.node.submit(Tick())
    monkeypatch.undo()
    assert bench.node.position.index == index
    bench.node.refresh()
    assert bench.node.position.index == index + 1


async def test_the_height_stands_still_while_the_ledger_is_stopped(bench):
    bench.seconds += 40
    bench.close()
    bench.seconds += 1_000_000
    bench.start()
    bench.seconds += 2
    assert (await bench.owner.info()).height == 42


async def test_a_challenge_lasts_30_seconds(bench):
    challenge = await bench.owner.post(Nonce, "/ras/challenge")
    bench.seconds += 31
    with pytest.raises(AuthError, match="challenge"):
        await bench.owner._send("POST", "/ras/auth/revoke", PublicKey(bytes(32)), challenge)


async def test_spent_nonces_are_forgotten_once_their_time_is_past(bench):
    for _ in range(20):
        bench.seconds += 100
        await bench.owner.post(Nonce, "/ras/challenge")
    bench.close()
    assert sum(key.startswith((b"ras:nonce", b"ras:challenge")) for key in dump(bench.directory / "state")) == 2


async def test_a_refused_request_does_not_enter_the_log(bench):
    await bench.create()
    request = await bench.next_commit(parent_number=9)
    with pytest.raises(ConflictError):
        await bench.owner.commit(bench.volume_id, request)
    bench.close()
    with closing(LocalLog(bench.directory / "log")) as log:
        assert not any(request.commit_id in entry for _, entry in log.read_from(1))
