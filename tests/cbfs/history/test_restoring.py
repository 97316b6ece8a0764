import random

import pytest

from cbfs import ConflictError
from cbfs.history.changes import changes_under
from cbfs.history.restore import PathRestorer, names_to_compare
from cbfs.manifest import paths
from cbfs.manifest.draft import Draft
from tests.cbfs.history.test_changes import act
from tests.support.memory import contents
from tests.support.writers import Shared, Writer

NOW = 2**62


def split(snapshot, top, read):
    """The content and mode of each path at or under `top`, and of each other path."""
    parts = {}, {}
    for path, data in contents(snapshot, read).items():
        parts[not paths.is_within(path.encode(), top.encode())][path] = data, at(snapshot, path).mode
    return parts


def at(snapshot, path):
    return paths.find(snapshot, paths.split_path(path))


def check(packs, old, current, top, prunes):
    names, draft = paths.split_path(top), Draft(current)
    (was, _), (now, outside) = (split(each, top, packs.read_extent) for each in (old, current))
    assert was == now or changes_under(old, current, names)
    try:
        PathRestorer(draft, old, NOW, lambda *_: True, names_to_compare(current, old) if prunes else None).restore(
            names
        )
    except ConflictError:
        assert any(data is not None and top.startswith(path + "/") for path, (data, _) in outside.items())
        return False
    restored = packs.commit(current, draft)
    inside, others = split(restored, top, packs.read_extent)
    assert inside == was
    assert outside.items() <= others.items()
    assert all(top.startswith(path + "/") for path in others.keys() - outside.keys())
    for path, (data, _) in outside.items():
        assert data is None or at(restored, path).mtime_ns == at(current, path).mtime_ns
    for path, (data, _) in was.items():
        inode, before = at(restored, path), at(current, path)
        if data is None:
            assert not (before and before.is_directory) or inode.number == before.number
        elif len(inode.links) == 1:
            is_unchanged = path in now and now[path][0] == data
            assert inode.mtime_ns == before.mtime_ns if is_unchanged else inode.mtime_ns >= NOW
    return was != now


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_path_comes_back_whole_with_its_directories_in_place_and_nothing_else_changes(tmp_path, seed):
    shared, chance, changed = Shared(), random.Random(seed), 0
    writer = Writer(shared, tmp_path)
    for _ in range(100):
        for _ in range(chance.randrange(30)):
            act(writer, chance)
        writer.sync()
        for depth in (0, 1, 1, 2):
            top, old = "/".join(chance.choices("abc", k=depth)), chance.choice(shared.commits[-6:])
            changed += check(shared.packs, old, shared.commits[-1], top, chance.random() < 0.7)
    assert changed > 100
