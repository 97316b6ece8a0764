"""A mount's journal and spool as damage could leave them. They are sealed, so only whole records and blocks count."""

from contextlib import closing

from cbfs.crypto.keys import SecretKey
from cbfs.errors import IntegrityError
from cbfs.ids import CommitId
from mount.cache.blocks import BLOCK_SIZE
from mount.cache.journal import JournalReader, JournalWriter
from mount.cache.records import RECORD, Checkpoint, Delta, Freeze, Synced
from mount.cache.replay import recover
from mount.cache.spool import Spool, SpoolReader
from mount.fs import acls
from tests.fuzz.contract import Target, round_trip, split
from tests.fuzz.targets.manifest import Packs, sample_draft


def journal(directory, stack):
    """The first byte says whether the rest is a file or a record from inside one."""
    key, base = SecretKey.random(), Packs().empty()
    first = Checkpoint(b"boot", base.revision, None, Delta((), ()))
    records = [first, Delta.whole(sample_draft(base)), Synced(2), Freeze(CommitId.random())]
    with closing(JournalWriter(directory, 1, key, first)) as writer:
        for record in records[1:]:
            writer.append(record)

    def run(data):
        is_record, body = split(data, 1)
        if is_record:
            return round_trip(RECORD, body)
        writer.path.write_bytes(body)
        found = list(JournalReader(writer.path, key))
        assert found == records[: len(found)]
        state = recover(directory, key, SpoolReader(directory, key), b"another boot", lambda _: None)
        assert (state.reached[1] if state else 0) == len(found)
        if not found:
            raise IntegrityError("nothing is left of the journal")
        return state

    return Target([b"\0" + writer.path.read_bytes(), *(b"\1" + RECORD.dump(each) for each in records)], run)


def spool(directory, stack):
    """A position and a length, and then a segment."""
    key, content = SecretKey.random(), (bytes(range(251)) * 66)[:BLOCK_SIZE]
    with closing(Spool(directory, key, 2**24)) as writer:
        segment = writer.append(0, content).source.segment
    reader, (path,) = SpoolReader(directory, key), directory.iterdir()

    def run(data):
        position, length, stored = split(data, 2)
        position, length = position * 67, length * 67 + 1
        path.write_bytes(stored)
        found = reader.read(segment, position, length)
        assert len(found) == length
        assert found == content[position : position + length]

    return Target([where + path.read_bytes() for where in (b"\0\0", b"\x10\xe0")], run)


def acl(directory, stack):
    """Any writer of a volume can store one, and every mount then reads it."""

    def run(data):
        parsed = acls.parse(data)
        assert acls.dump(parsed) == data
        assert acls.with_mode(parsed, acls.applied_to_mode(parsed, 0)) == parsed

    entries = [acls.Entry(1 << bit, 6, 1000) for bit in range(6)]
    return Target([acls.dump(entries), acls.dump([entries[0], entries[2], entries[5]]), acls.dump([])], run)


TARGETS = journal, spool, acl
