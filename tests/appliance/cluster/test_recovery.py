"""`cbfs recover`, after an old backup is restored and after the ledger is lost."""

import shutil

import pytest


@pytest.mark.timeout(500)
def test_volumes_outlive_their_ledger(new_machine, token):
    cbfs = new_machine(parameters={"storage_fee_per_gib_epoch": 10})
    ledger = cbfs.home.cluster / "ledger"

    def recover():
        return {each["name"]: (each["outcome"], each["commit_number"]) for each in cbfs.json("recover")}

    cbfs("put", "-", "early", input=b"before the backup")
    cbfs("secrets", "set", "TOKEN", input=b"the-old-value")
    cbfs("ledger", "backup", "backup")
    cbfs("put", "-", "late", input=b"after the backup")
    cbfs("down")
    shutil.rmtree(ledger)
    shutil.copytree(cbfs.directory / "backup", ledger)
    assert recover() == {"workspace": ("recovered", 2)}
    assert cbfs("get", "late", "-").stdout == b"after the backup"
    assert token(cbfs) == b"the-old-value"
    cbfs("put", "-", "last", input=b"after the recovery")

    cbfs("down")
    shutil.rmtree(ledger)
    assert any("cbfs recover" in each["detail"] for each in cbfs.json("doctor", expect=1))
    assert recover() == {"workspace": ("recovered", 3)}
    assert cbfs.status()["warnings"] == []
    cbfs("relay", "accept-ledger")
    cbfs("secrets", "set", "TOKEN", input=b"the-new-value")
    assert token(cbfs) == b"the-new-value"
    cbfs("get", "/", "copy")
    assert sorted(path.read_bytes() for path in (cbfs.directory / "copy").iterdir()) == [
        b"after the backup",
        b"after the recovery",
        b"before the backup",
    ]
    cbfs("put", "-", "new", input=b"on the new ledger")
    assert recover() == {"workspace": ("left", 4)}
