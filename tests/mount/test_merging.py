"""The merge rules, case by case and then under every order of steps, on the code that a mount runs."""

import os
import random
import re
from contextlib import suppress

import pytest

from cbfs.manifest import numbers
from mount.fs.tree import FsError
from tests.support.writers import Shared, Writer


@pytest.fixture
def pair(tmp_path):
    shared = Shared()
    first, second = Writer(shared, tmp_path / "first"), Writer(shared, tmp_path / "second")
    for directory in ("d", "e"):
        first.mkdir(directory)
    first.save("d/f.txt", b"base")
    first.link("d/f.txt", "d/hard")
    first.save("g", b"base g")
    first.sync()
    second.sync()
    yield first, second
    first.state.close()
    second.state.close()


BASE = {"d": None, "e": None, "d/f.txt": b"base", "d/hard": b"base", "g": b"base g"}
GONE = object()


def converged(*writers):
    for writer in (*writers, *writers):
        writer.sync()
    trees = [writers[0].shared.contents(), *(writer.contents() for writer in writers)]
    assert all(tree == trees[0] for tree in trees)
    return trees[0]


def run(writer, script):
    for step in script.split(";"):
        name, *arguments = step.split()
        if name == "save":
            arguments[1] = arguments[1].encode()
        getattr(writer, name)(*arguments)


REMOVE_D = "unlink d/f.txt; unlink d/hard; rmdir d"
NO_D = {"d": GONE, "d/f.txt": GONE, "d/hard": GONE}


@pytest.mark.parametrize(
    ("theirs", "ours", "changes"),
    [
        ("save g 1", "save g 2", {"g": b"1", "g.conflict": b"2"}),
        ("save g 1", "save g 1", {"g": b"1"}),
        ("save n.c 1", "save n.c 2", {"n.c": b"1", "n.conflict.c": b"2"}),
        ("save n 1", "save n 1", {"n": b"1"}),
        ("save t 1; rename t g", "save t 2; rename t g", {"g": b"1", "g.conflict": b"2"}),
        ("save g 1", "save t 2; rename t g", {"g": b"1", "g.conflict": b"2"}),
        ("save g 1", "unlink g", {"g": b"1"}),
        ("unlink g", "save g 2", {"g": b"2"}),
        ("unlink g", "unlink g", {"g": GONE}),
        ("rename g h", "save g 2", {"g": GONE, "h": b"2"}),
        ("unlink g", "rename g h", {"g": GONE, "h": b"base g"}),
        ("rename g h", "rename g i", {"g": GONE, "h": b"base g"}),
        ("save n 1", "mkdir n; save n/x 2", {"n": b"1", "n.conflict": None, "n.conflict/x": b"2"}),
        ("mkdir n; save n/x 1", "save n 2", {"n": None, "n/x": b"1", "n.conflict": b"2"}),
        (
            "mkdir n; mkdir n/m; save n/m/x 1",
            "mkdir n; mkdir n/m; save n/m/y 2",
            {"n": None, "n/m": None, "n/m/x": b"1", "n/m/y": b"2"},
        ),
        ("rename e moved", "save e/new 2", {"e": GONE, "moved": None, "moved/new": b"2"}),
        ("save e/new 1", "rename e moved", {"e": GONE, "moved": None, "moved/new": b"1"}),
        (REMOVE_D, "save d/new 2", NO_D | {"d": None, "d/new": b"2"}),
        ("save d/new 1", REMOVE_D, NO_D | {"d": None, "d/new": b"1"}),
        ("rmdir e; mkdir e; save e/x 1", "save e/y 2", {"e/x": b"1", "e/y": b"2"}),
        ("rmdir e; save e 1", "save e/y 2", {"e": b"1", "e.conflict": None, "e.conflict/y": b"2"}),
        ("rename e d/e", "rename d e/d", {"e": GONE, "d/e": None}),
        ("unlink d/hard", "save d/f.txt 2", {"d/hard": GONE, "d/f.txt": b"2"}),
        ("unlink d/hard", "unlink d/f.txt", {"d/hard": GONE}),
        ("link d/hard third", "save d/f.txt 2", {"d/hard": b"2", "d/f.txt": b"2", "third": b"2"}),
        (
            "save d/hard 1",
            "save d/f.txt 2",
            {"d/hard": b"1", "d/f.txt": b"1", "d/hard.conflict": b"2", "d/f.conflict.txt": b"2"},
        ),
    ],
)
def test_two_writers_changes_merge(pair, theirs, ours, changes):
    run(pair[0], theirs)
    run(pair[1], ours)
    result = {re.sub(r"conflict-[0-9a-f]{8}", "conflict", path): data for path, data in converged(*pair).items()}
    assert result == {path: data for path, data in (BASE | changes).items() if data is not GONE}


def test_a_mode_from_one_side_and_content_from_the_other_both_stay(pair):
    pair[0].chmod("g", 0o700)
    pair[1].save("g", b"2")
    assert converged(*pair)["g"] == b"2"
    assert pair[1].inode(pair[1].open("g")).mode & 0o777 == 0o700


def test_an_open_file_stays_on_this_mounts_version_and_makes_one_conflict_copy(pair):
    theirs, ours = pair
    handle = ours.open("g")
    theirs.save("g", b"theirs")
    theirs.sync()
    for number in range(3):
        ours.pwrite(handle, b"%d" % number, 6 + number)
        ours.sync()
    tree = converged(*pair)
    assert (tree["g"], [data for path, data in tree.items() if "conflict" in path]) == (b"theirs", [b"base g012"])
    assert (ours.read(handle), ours.read(ours.open("g"))) == (b"base g012", b"theirs")


def test_an_open_file_deleted_elsewhere_can_be_read_and_comes_back_if_written(pair):
    theirs, ours = pair
    handle = ours.open("d/f.txt")
    run(theirs, REMOVE_D)
    assert "d" not in converged(*pair)
    assert ours.read(handle) == b"base"
    ours.pwrite(handle, b"!", 4)
    assert converged(*pair)["d/f.txt"] == b"base!"


def test_two_writers_that_bring_one_deleted_file_back_both_keep_their_bytes(pair, tmp_path):
    handles = [writer.open("g") for writer in pair]
    remover = Writer(pair[0].shared, tmp_path / "remover")
    remover.sync()
    remover.unlink("g")
    converged(remover, *pair)
    for writer, handle, data in zip(pair, handles, (b"1", b"2"), strict=True):
        writer.pwrite(handle, data, 0)
    assert {b"1ase g", b"2ase g"} <= set(converged(*pair).values())


def test_a_number_that_was_used_and_deleted_is_not_given_again(pair, monkeypatch):
    theirs, ours = pair
    monkeypatch.setattr(numbers, "NUMBER_GAP", 1)
    ours.save("ours", b"2")
    theirs.save("theirs", b"1")
    number = theirs.inode(theirs.open("theirs")).number
    assert ours.inode(ours.open("ours")).number == number
    theirs.sync()
    theirs.unlink("theirs")
    assert converged(*pair)["ours"] == b"2"
    assert ours.shared.commits[-1].inode(number) is None


NAMES = ["a", "b", "c"]


class Scenario:
    """Every write is a new version. A writer replaces one knowingly if it can see it as it does so."""

    def __init__(self, directory, seed):
        self.chance = random.Random(seed)
        shared = Shared()
        self.writers = [Writer(shared, directory / str(index)) for index in range(3)]
        self.handles = [[] for _ in self.writers]
        self.owed, self.serial = set(), 0

    def path(self, writer, exists):
        tree = writer.contents()
        if exists and tree:
            return self.chance.choice(sorted(tree))
        parent = self.chance.choice(["", "", *sorted(path + "/" for path, data in tree.items() if data is None)])
        return parent + self.chance.choice(NAMES)

    def version(self):
        self.serial += 1
        return b"%05d" % self.serial

    def act(self, writer, handles):
        existing, anywhere, seen = self.path(writer, True), self.path(writer, False), writer.contents()
        action = self.chance.choice(
            ["save"] * 4 + ["mkdir", "rename"] * 2 + ["remove", "link", "open", "write", "write"]
        )
        if action == "save":
            path = self.chance.choice([existing, anywhere])
            writer.save(path, data := self.version())
            self.owed = self.owed - {seen.get(path)} | {data}
        elif action == "mkdir":
            writer.mkdir(anywhere)
        elif action == "rename":
            writer.rename(existing, anywhere)
            self.owed -= {seen.get(anywhere)}
        elif action == "remove":
            for path in sorted((path for path in seen if f"{path}/".startswith(f"{existing}/")), reverse=True):
                writer.rmdir(path) if seen[path] is None else writer.unlink(path)
                self.owed -= {seen[path]} - set(writer.contents().values())
        elif action == "link":
            writer.link(existing, anywhere)
        elif action == "open":
            handles.append(writer.open(existing))
        elif handles:
            handle = self.chance.choice(handles)
            old = writer.read(handle)
            writer.pwrite(handle, data := self.version(), 0)
            self.owed = self.owed - {old} | ({data} if writer.inode(handle).links else set())

    def run(self, steps):
        for _ in range(steps):
            index = self.chance.randrange(len(self.writers))
            writer, roll = self.writers[index], self.chance.random()
            if roll < 0.5:
                with suppress(FsError):
                    self.act(writer, self.handles[index])
            elif roll < 0.55:
                writer.forget_all()
            else:
                writer.remember([name.encode() for name in NAMES])
                writer.step()
                writer.check_memory()
                writer.shared.contents()
        assert self.owed <= set(converged(*self.writers).values())


@pytest.mark.slow
@pytest.mark.parametrize("first_seed", range(0, 240, 60))
def test_any_interleaving_ends_in_one_tree_with_every_version_nobody_replaced(tmp_path, monkeypatch, first_seed):
    monkeypatch.setattr(os, "urandom", random.randbytes)
    for seed in range(first_seed, first_seed + 60):
        # With a small gap, writers often give one number to different inodes, which is otherwise rare.
        monkeypatch.setattr(numbers, "NUMBER_GAP", 2**24 if seed % 2 else 2)
        random.seed(seed)
        (tmp_path / str(seed)).mkdir()
        scenario = Scenario(tmp_path / str(seed), seed)
        try:
            scenario.run(120)
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
        finally:
            for writer in scenario.writers:
                writer.state.close()
