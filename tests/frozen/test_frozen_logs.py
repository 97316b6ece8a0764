"""A log that an earlier release wrote must give the state that it gave then."""

import shutil
from contextlib import closing

import pytest

from cbfs.database import Database
from ledger import checkpoints, rule_versions
from ledger.node import LedgerNode
from ledger.position import position
from tests.frozen.freeze import thaw


@pytest.mark.parametrize(("archive", "path"), [("home-3.tar.xz", "home/cluster/ledger"), ("ledger-1.tar.xz", "ledger")])
def test_a_frozen_log_replays_from_genesis_to_its_frozen_state(tmp_path, monkeypatch, archive, path):
    thaw(archive, tmp_path)
    with closing(Database(tmp_path / path / "state")) as database, database.reading() as state:
        frozen = position(state), checkpoints.state_hash(state)
    assert frozen[0].index > 50
    shutil.rmtree(tmp_path / path / "state")
    with monkeypatch.context() as patch:
        patch.setattr(LedgerNode, "activate_rules", lambda *_: None)
        with LedgerNode.open(tmp_path / path) as node:
            assert node.state_hash() == frozen

    with LedgerNode.open(tmp_path / path) as node:
        assert node.position.rules == rule_versions.NEWEST
