import subprocess
import sys
from contextlib import closing

import pytest

from cbfs.codec import Older
from cbfs.database import MAX_KEY_SIZE, Database, Table
from cbfs.errors import DecodeError, IntegrityError, InvalidError, NewerVersionError

TABLE = Table[bytes]("t", bytes)
SMALL_DISK = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs -o size=256k none "$0" && exec "$@"']
FILL = """
import shutil, sys
from pathlib import Path
import pytest
from cbfs.database import Database, Table
from cbfs.durable import replace_file
from cbfs.errors import CapacityError

disk, table = Path(sys.argv[1]), Table("t", bytes)
database = Database(disk / "first")
with pytest.raises(CapacityError), database.writing() as transaction:
    table.put(transaction, b"large", bytes(2**20))
with pytest.raises(CapacityError):
    Database(disk / "second")
with database.writing() as transaction:
    assert table.get(transaction, b"large") is None
    table.put(transaction, b"small", b"fits")
database.close()
shutil.rmtree(disk / "first")

# Room for the lock file and half of the header, and then for all of it.
(disk / "filler").write_bytes(bytes(shutil.disk_usage(disk).free - 3 * 4096))
with pytest.raises(CapacityError):
    Database(disk / "third")
with pytest.raises(OSError, match="named"):
    replace_file(disk / "named", bytes(2**20))
(disk / "filler").unlink()
Database(disk / "third")
"""


def test_a_full_disk_is_named_when_it_cuts_a_write_short_and_when_a_database_is_made(tmp_path):
    if subprocess.run([*SMALL_DISK, tmp_path, "true"], capture_output=True, timeout=60, check=False).returncode:
        pytest.skip("a small disk needs user namespaces")
    subprocess.run([*SMALL_DISK, tmp_path, sys.executable, "-c", FILL, tmp_path], timeout=60, check=True)


def test_a_key_that_is_too_long_is_refused_and_reads_as_absent(tmp_path):
    longest = bytes(MAX_KEY_SIZE - len("t:"))
    with closing(Database(tmp_path)) as database, database.writing() as transaction:
        TABLE.put(transaction, longest, b"value")
        with pytest.raises(InvalidError, match="too long"):
            TABLE.put(transaction, longest + b"x", b"value")
        assert TABLE.get(transaction, longest + b"x") is None
        assert list(TABLE.keys(transaction)) == [longest]


def test_a_file_that_is_no_database_is_reported_as_damage(tmp_path):
    (tmp_path / "data.mdb").write_bytes(b"junk" * 4096)
    with pytest.raises(IntegrityError, match="backup"):
        Database(tmp_path)


def test_a_newer_release_reads_old_rows_and_then_an_older_one_keeps_out(tmp_path):
    newer = Table[str]("t", str, 2, {1: Older(bytes, bytes.hex)})
    with closing(Database(tmp_path)) as database, database.writing() as transaction:
        TABLE.put(transaction, b"old", b"\xab")
    with closing(Database(tmp_path, 2)) as database, database.writing() as transaction:
        newer.put(transaction, b"new", "cd")
        assert dict(newer.scan(transaction)) == {b"new": "cd", b"old": "ab"}
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(NewerVersionError, match="upgrade"):
        Database(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    (tmp_path / "version").write_bytes(b"\0\n")
    with pytest.raises(IntegrityError, match="damaged"):
        Database(tmp_path, 2)


def test_a_row_whose_version_has_rotted_is_damaged_and_not_newer(tmp_path):
    with closing(Database(tmp_path)) as database, database.writing() as transaction:
        TABLE.put(transaction, b"key", b"value")
        transaction.put(b"t:key", b"\x81" + transaction.get(b"t:key")[1:])
        with pytest.raises(DecodeError, match="damaged") as caught:
            TABLE.get(transaction, b"key")
    assert not isinstance(caught.value, NewerVersionError)


def test_the_map_grows_and_never_moves_under_a_reader(tmp_path, monkeypatch):
    monkeypatch.setattr("cbfs.database._ADDRESS_SPACE", 2**20)
    with closing(Database(tmp_path)) as database:
        for number in range(40):
            with database.writing() as transaction:
                TABLE.put(transaction, b"%d" % number, bytes([number]) * 100_000)
            with database.reading() as reader:
                with database.writing() as transaction:
                    TABLE.put(transaction, b"beside %d" % number, bytes(100_000))
                assert TABLE.get(reader, b"%d" % number) == bytes([number]) * 100_000
    with closing(Database(tmp_path)) as database, database.writing() as transaction:
        TABLE.put(transaction, b"after opening again", bytes(2**20))
        assert len(list(TABLE.keys(transaction))) == 81
