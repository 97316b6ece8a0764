import os
import random
import zlib
from collections import Counter
from contextlib import suppress

import pytest

from cbfs.history.changes import path_changes
from cbfs.history.patch import unified_diff
from cbfs.volume import commit_writer
from cbfs.volume.catalog import Tally
from mount.fs.tree import FsError
from tests.support.memory import contents
from tests.support.writers import Shared, Writer


def sed(writer, path, data):
    writer.save(path + ".tmp", data)
    writer.rename(path + ".tmp", path)


def lines(writer):
    writer.sync()
    return [(change.kind, change.path) for change in path_changes(*writer.shared.commits[-2:])]


async def test_a_replaced_file_is_one_change_in_the_log(grid):
    volume = await grid.client.create("data")
    await volume.put("f", b"a")
    await volume.commit()
    await volume.remove("f")
    await volume.put("f", b"b")
    await volume.commit()
    history = await grid.client.history("data")
    assert [entry.tally async for entry in history.log()] == [Tally(0, 1, 0), Tally(1, 0, 0)]
    assert [change.kind for change in await history.diff(1, 2)] == ["modified"]


def test_a_file_replaced_in_a_directory_that_moved_is_modified(tmp_path):
    writer = Writer(Shared(), tmp_path)
    writer.mkdir("d")
    writer.save("d/f", b"a")
    writer.sync()
    writer.rename("d", "e")
    sed(writer, "e/f", b"b")
    assert lines(writer) == [("renamed", "e"), ("modified", "e/f")]


def act(writer, chance):
    first, second = ("/".join(chance.choices("abc", k=chance.choice((1, 1, 2, 2, 3)))) for _ in range(2))
    data = chance.randbytes(4)
    with suppress(FsError):
        chance.choice(
            [
                lambda: writer.mkdir(first),
                lambda: writer.rmdir(first),
                lambda: writer.save(first, data),
                lambda: sed(writer, first, data),
                lambda: writer.unlink(first),
                lambda: writer.link(first, second),
                lambda: writer.rename(first, second),
                lambda: writer.chmod(first, chance.choice((0o700, 0o755))),
            ]
        )()


@pytest.mark.parametrize("seed", range(4))
def test_the_tally_counts_the_lines_of_the_diff_and_those_miss_no_change(tmp_path, seed):
    shared, chance, seen = Shared(), random.Random(seed), Counter()
    commit = shared.packs.commit

    def checked(old, draft):
        new = commit(old, draft)
        changes = path_changes(old, new)
        kinds = Counter(change.kind for change in changes)
        edits = kinds["modified"] + kinds["renamed"] + kinds["metadata"]
        named = [os.fsencode(path) for change in changes for path in (change.path, change.old_path) if path]
        where = os.path.commonpath(named) if named else None
        assert commit_writer.summarize(old, draft) == (Tally(kinds["added"], edits, kinds["removed"]), where)
        before, after = (contents(each, shared.packs.read_extent) for each in (old, new))
        assert kinds["added"] - kinds["removed"] == len(after) - len(before)
        if not any(change.kind == "renamed" and change.is_directory for change in changes):
            differing = {path for path in before | after if before.get(path, 0) != after.get(path, 0)}
            assert differing <= {path for change in changes for path in (change.path, change.old_path)}
        seen.update(kinds)
        return new

    shared.packs.commit = checked
    writers = [Writer(shared, tmp_path / name) for name in "xy"]
    for _ in range(100):
        writer = chance.choice(writers)
        for _ in range(chance.randrange(20)):
            act(writer, chance)
        writer.sync()
    assert len(seen) == 5


def shown_as_binary(writer, files):
    for index, data in enumerate(files):
        writer.save(str(index), data)
    writer.sync()
    old, new = writer.shared.commits[-2:]
    patches = (unified_diff(change, old, new, writer.shared.packs.read_extent) for change in path_changes(old, new))
    return [patch.startswith(b"Binary files") for patch in patches]


def test_compressed_files_with_no_zero_byte_are_binary(tmp_path):
    chance = random.Random(0)
    texts = [chance.randbytes(chance.choice((1, 10, 100))).hex().encode() for _ in range(300)]
    objects = [zlib.compress(b"blob %d\0%s" % (len(text), text), chance.choice((1, 6, 9))) for text in texts]
    files = [*objects, chance.randbytes(5000).replace(b"\0", b"x")]
    assert sum(b"\0" not in data for data in files) > 30
    assert shown_as_binary(Writer(Shared(), tmp_path), files) == [True] * len(files)


def test_text_in_any_encoding_that_extends_ascii_is_diffed(tmp_path):
    files = [
        "café\r\n\x1a".encode("cp1252"),
        "привет\n".encode("koi8-r"),
        *("日本語\n".encode(name) for name in ("shift_jis", "euc_jp", "iso2022_jp", "gb18030")),
        b"\x1b[1mna\xefve\x1b[0m\n",
        b"a\x01b\x01c\n",
        b"x^2\n",
        b"caf\xe9\n" * 100 + b"\x03",
    ]
    assert shown_as_binary(Writer(Shared(), tmp_path), files) == [False] * len(files)
