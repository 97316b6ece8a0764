"""Moving a ledger with one server to newer rules. `test_replicas` has the same for several."""

import shutil
from dataclasses import replace

import pytest

from cbfs.chain.quota import stored_limit
from cbfs.codec import U64
from cbfs.database import Table
from cbfs.errors import CapacityError, ConflictError, DecodeError, InvalidError, NewerVersionError
from cbfs.immutable import immutable
from ledger import rule_versions
from ledger.log.entries import Activation
from tests.support.ledger import Bench


@immutable
class FirstPosition:
    index: U64
    height: U64


@pytest.fixture
def original(tmp_path, monkeypatch):
    """A ledger on the original rules, until it is started again."""
    monkeypatch.setattr(rule_versions, "NEWEST", rule_versions.ORIGINAL)
    with Bench(tmp_path) as bench:
        monkeypatch.undo()
        yield bench


def restart(bench):
    bench.close()
    bench.start()


def test_a_new_ledger_starts_on_the_newest_rules_and_cannot_activate_them_twice(bench):
    assert bench.node.position.rules == rule_versions.NEWEST
    with pytest.raises(ConflictError):
        bench.node.submit(Activation(rule_versions.NEWEST))


async def test_a_volume_that_was_over_its_quota_keeps_working_and_the_log_replays_across_the_activation(original):
    genesis = (original.directory / "genesis.json").read_bytes()
    await original.create(quota_bytes=1000)
    await original.commit(1_000_000)
    restart(original)
    assert original.node.position.rules == rule_versions.NEWEST
    await original.commit(stored_limit(1000))
    with pytest.raises(CapacityError, match="quota"):
        await original.commit(1)

    original.close()
    original.start()
    before = original.node.state_hash()
    shutil.copytree(original.directory, copy := original.directory.with_suffix(".copy"))
    shutil.rmtree(copy / "state")
    original.close()
    original.directory = copy
    original.start()
    assert original.node.state_hash() == before
    assert (copy / "genesis.json").read_bytes() == genesis


async def test_a_new_refusal_applies_to_new_entries_even_before_its_activation(original):
    await original.create()
    request = await original.next_commit()
    pack = replace(request.head.pack, descriptor=replace(request.head.pack.descriptor, object_path="x" * 1000))
    with pytest.raises(InvalidError):
        await original.owner.commit(original.volume_id, replace(request, head=replace(request.head, pack=pack)))


def test_a_release_that_knows_only_the_original_rules_cannot_read_an_activated_state(original):
    def read_as_it_would():
        with original.node.reading() as context:
            return Table("position", FirstPosition).get(context.state, b"")

    assert read_as_it_would() == FirstPosition(0, 0)
    restart(original)
    with pytest.raises(DecodeError, match="version 2"):
        read_as_it_would()


@pytest.mark.parametrize("is_applied", [True, False])
def test_a_server_that_meets_newer_rules_says_so_and_logs_nothing(bench, monkeypatch, is_applied):
    with monkeypatch.context() as patch:
        patch.setattr(rule_versions, "NEWEST", rule_versions.NEWEST + 1)
        restart(bench)
        bench.close()
    if not is_applied:
        shutil.rmtree(bench.directory / "state")
    log = (bench.directory / "log/data.mdb").read_bytes()
    with pytest.raises(NewerVersionError, match="upgrade cbfs"):
        bench.start()
    assert (bench.directory / "log/data.mdb").read_bytes() == log
