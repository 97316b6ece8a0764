"""Recovery from a journal that a crash has cut anywhere, and from data that a power cut kept off the disk."""

import os
import shutil

import pytest

from cbfs.codec import Format
from cbfs.errors import DecodeError, IntegrityError
from mount.cache import journal
from mount.cache.records import Record
from tests.support.trees import noise
from tests.support.writers import Shared, Writer

pytestmark = pytest.mark.logs_errors

STEPS = [
    lambda writer: writer.mkdir("d"),
    lambda writer: writer.save("d/a", noise(40_000, 1)),
    lambda writer: writer.pwrite(writer.open("d/a"), b"middle", 20_000),
    lambda writer: (writer.save("tmp", b"saved"), writer.rename("tmp", "b")),
    lambda writer: writer.state.freeze(),
    lambda writer: writer.link("d/a", "hard"),
    lambda writer: writer.ftruncate(writer.open("hard"), 100),
    lambda writer: writer.fsync(),
    lambda writer: writer.rename("d", "e"),
    lambda writer: writer.unlink("b"),
]


SYNCING_STEP = 7


def newest_journal(directory):
    return journal.journal_path(directory / "journal", journal.generations(directory / "journal")[-1])


def recovered(writer, scratch, damage, boot_id=b"boot"):
    """Opens a copy of the cache as it is on disk, after `damage` has been done to the copy."""
    shutil.rmtree(scratch, ignore_errors=True)
    shutil.copytree(writer.directory.path, scratch, ignore=shutil.ignore_patterns("ballast"))
    damage(scratch)
    return Writer(writer.shared, scratch, boot_id)


@pytest.fixture
def writer(tmp_path):
    opened = Writer(Shared(), tmp_path / "cache")
    yield opened
    opened.state.close()


def test_a_journal_cut_at_or_within_any_record_gives_the_state_before_the_cut(writer, tmp_path):
    writer.save("committed", b"old")
    writer.sync()
    history = [(writer.state.flush().size, writer.contents())]
    for step in STEPS:
        step(writer)
        history.append((writer.state.flush().size, writer.contents()))
    writer.state.spool.retire()
    synced_size = history[SYNCING_STEP][0]

    for (start, expected), (end, _) in zip(history, [*history[1:], history[-1]], strict=True):
        for cut in {
            start,
            *(min(start + extra, end - 1) for extra in (1, 4, 5, 30, (end - start) // 2, 2**20) if end > start),
        }:
            again = recovered(writer, tmp_path / "copy", lambda path, cut=cut: os.truncate(newest_journal(path), cut))
            assert again.contents() == expected
            assert bool(again.state.unreported_losses) == (cut < synced_size)
            assert bool(again.state.damage) == (cut != start or cut < synced_size)
            again.shared = Shared()
            again.shared.packs, again.shared.commits = writer.shared.packs, list(writer.shared.commits)
            again.sync()
            assert again.shared.contents() == expected
            again.state.close()


def test_a_cut_checkpoint_falls_back_to_the_journal_before_it(writer, tmp_path):
    writer.save("a", noise(1000))
    writer.fsync()
    writer.state.restart_journal()
    size = writer.state.flush().size
    for cut in (0, 10, 17, size - 1):
        again = recovered(writer, tmp_path / "copy", lambda path, cut=cut: os.truncate(newest_journal(path), cut))
        assert again.contents() == {"a": noise(1000)}


def zero_spool_after(length):
    def damage(path):
        [segment] = (path / "spool").iterdir()
        size = segment.stat().st_size
        os.truncate(segment, length)
        os.truncate(segment, size)

    return damage


def test_after_a_power_cut_an_unsynced_overwrite_is_undone_and_what_was_synced_stays(writer, tmp_path):
    writer.save("database", b"synced")
    writer.fsync()
    writer.pwrite(writer.open("database"), b"unsynced", 0)
    writer.state.flush()
    writer.mkdir("later")
    writer.state.flush()

    whole = recovered(writer, tmp_path / "copy", lambda _: None, b"next boot")
    assert (whole.contents(), whole.state.damage) == ({"database": b"unsynced", "later": None}, [])
    cut = recovered(writer, tmp_path / "copy", zero_spool_after(20_000), b"next boot")
    assert cut.contents() == {"database": b"synced"}
    assert "power cut" in cut.state.damage[0]


@pytest.mark.parametrize("boot_id", [b"boot", b"next boot"])
def test_damage_to_synced_data_is_an_error_and_does_not_undo_later_work(writer, tmp_path, boot_id):
    writer.save("damaged", b"gone")
    writer.fsync()
    writer.mkdir("later")
    writer.fsync()
    again = recovered(writer, tmp_path / "copy", zero_spool_after(0), boot_id)
    again.rmdir("later")
    with pytest.raises(IntegrityError):
        again.read(again.open("damaged"))


def test_fsync_puts_the_data_the_journal_and_their_names_on_disk(writer, monkeypatch):
    synced = set()
    for name in ("fsync", "fdatasync"):
        monkeypatch.setattr(
            os, name, lambda file: synced.add(os.fstat(file if isinstance(file, int) else file.fileno()).st_ino)
        )
    for round_number in range(3):
        writer.state.restart_journal()
        writer.state.spool.retire()
        before = set(writer.directory.path.rglob("*"))
        writer.save(f"file-{round_number}", b"data")
        synced.clear()
        writer.fsync()
        new = set(writer.directory.path.rglob("*")) - before
        needed = {path for path in new if path.name != "unsent"} | {path.parent for path in new}
        assert len(needed) >= 4
        assert {path.stat().st_ino for path in needed} <= synced


def test_a_journal_from_a_newer_release_is_left_alone(writer, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(journal, "RECORD", Format(Record, 2))
        writer.save("a", b"from the future")
        writer.fsync()
    with pytest.raises(DecodeError, match="upgrade"):
        recovered(writer, tmp_path / "copy", lambda _: None)
    assert not (tmp_path / "copy/ballast").exists()
    assert newest_journal(tmp_path / "copy").read_bytes() == newest_journal(writer.directory.path).read_bytes()


@pytest.mark.slow
def test_a_cache_from_a_newer_release_is_refused_by_every_command_and_left_alone(new_machine):
    def files():
        return {path: path.read_bytes() for path in cache.rglob("*") if path.is_file()}

    cbfs = new_machine()
    mount = cbfs.mount("--sync-interval", "1h")
    mount.shell("echo unsent > file; sync file")
    cache = mount.cache
    mount.kill()
    (cache / "version").write_bytes(b"2\n")
    (cache / "something new").touch()
    before = files()
    for command in (["mount", mount], ["commit"], ["unmount", mount]):
        result = cbfs(*command, expect=None)
        assert (result.returncode != 0, b"upgrade cbfs" in result.stderr) == (True, True), result.stderr
    assert files() == before
