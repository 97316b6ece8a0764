"""The rules for merging a fork, on trees in memory."""

import random
import re
import stat
import subprocess
from contextlib import suppress

import pytest

from cbfs.errors import CbfsError, NotFoundError
from tests.support.fork_trees import FORKED, NOW, WRITTEN, Family

TEXT = b"1\n2\n3\n4\n5\n6\n7\n8\n9\n"
FIRST, LAST, BOTH = TEXT.replace(b"1", b"one"), TEXT.replace(b"9", b"nine"), b"one\n2\n3\n4\n5\n6\n7\n8\nnine\n"
START = {"d/f": TEXT, "d/g": b"g", "e/h": b"\0h"}
REPOSITORY = {".git/HEAD": b"ref: refs/heads/main\n", ".git/objects/info/x": b"", ".git/refs/tags/.keep": b""}


def play(side, script):
    for name, *arguments in script:
        getattr(side, name)(*arguments)


def family_after(parent, fork, start=START):
    family = Family(start)
    play(family.parent, parent)
    play(family.fork, fork)
    return family


def difference(family, start=START):
    """What the parent has that it did not start with. None is a file that is gone, and conflict ids are left out."""
    files = {re.sub(r"conflict-[0-9a-f]{8}", "conflict", path): data for path, data in family.parent.files().items()}
    return {path: files.get(path) for path in files.keys() | start.keys() if files.get(path) != start.get(path)}


CLEAN = {
    "edits in place": ([("write", "d/f", FIRST)], [("write", "d/f", LAST)], {"d/f": BOTH}),
    "edits by an editor": ([("save", "d/f", FIRST)], [("save", "d/f", LAST)], {"d/f": BOTH}),
    "an editor's backup": (
        [("write", "d/f", FIRST)],
        [("move", "d/f", "d/f~"), ("save", "d/f", LAST)],
        {"d/f": BOTH, "d/f~": TEXT},
    ),
    "the same edit": ([("save", "e/h", b"\0x")], [("write", "e/h", b"\0x")], {"e/h": b"\0x"}),
    "the same addition": ([("save", "n/f", b"\0")], [("save", "n/f", b"\0")], {"n/f": b"\0"}),
    "a rewrite with the same bytes": ([("remove", "e/h")], [("save", "e/h", b"\0h")], {"e/h": None}),
    "an edit follows a move": ([("move", "d/f", "x")], [("save", "d/f", LAST)], {"d/f": None, "x": LAST}),
    "a move takes an edit": ([("save", "d/f", FIRST)], [("move", "d/f", "x")], {"d/f": None, "x": FIRST}),
    "the same move": ([("move", "d/f", "n/x")], [("move", "d/f", "n/x")], {"d/f": None, "n/x": TEXT}),
    "a new file follows its directory": (
        [("save", "e/new", b"n")],
        [("move", "e", "d/e")],
        {"e/h": None, "d/e/h": b"\0h", "d/e/new": b"n"},
    ),
    "a directory made again": (
        [("write", "d/f", FIRST), ("save", "d/new", b"n")],
        [("remove", "d"), ("save", "d/f", LAST)],
        {"d/f": BOTH, "d/g": None, "d/new": b"n"},
    ),
    "a removed directory keeps a new file": ([("save", "e/n", b"n")], [("remove", "e")], {"e/h": None, "e/n": b"n"}),
    "a new file brings back its directory": ([("remove", "e")], [("save", "e/n", b"n")], {"e/h": None, "e/n": b"n"}),
    "a file for a directory": ([], [("remove", "e"), ("save", "e", b"e")], {"e/h": None, "e": b"e"}),
}


@pytest.mark.parametrize(("parent", "fork", "expected"), CLEAN.values(), ids=CLEAN)
def test_a_clean_merge(parent, fork, expected):
    family = family_after(parent, fork)
    assert not family.merge().conflicts
    assert difference(family) == expected
    assert not family.merge().changed


MARKED = b"<<<<<<< ours\nA\n=======\nB\n>>>>>>> theirs\n"
CONFLICTING = {
    "the same line": (
        [("write", "d/f", FIRST.replace(b"5", b"A"))],
        [("save", "d/f", LAST.replace(b"5", b"B"))],
        ("d/f", "lines"),
        [{"d/f": BOTH.replace(b"5\n", each)} for each in (b"A\n", b"B\n", MARKED)],
    ),
    "two additions": (
        [("save", "n", b"A\n")],
        [("save", "n", b"B\n")],
        ("n", "lines"),
        [{"n": b"A\n"}, {"n": b"B\n"}, {"n": MARKED}],
    ),
    "binary files": (
        [("write", "e/h", b"\0A")],
        [("write", "e/h", b"\0B")],
        ("e/h", "content"),
        [{"e/h": b"\0A"}, {"e/h": b"\0B"}, {"e/h": b"\0A", "e/h.conflict": b"\0B"}],
    ),
    "an edit and a symlink": (
        [("write", "d/g", b"A")],
        [("symlink", "d/g", b"f")],
        ("d/g", "content"),
        [{"d/g": b"A"}, {"d/g": b"f"}, {"d/g": b"A", "d/g.conflict": b"f"}],
    ),
    "the parent deleted it": (
        [("remove", "e")],
        [("write", "e/h", b"B")],
        ("e/h", "deleted"),
        [{"e/h": None}, {"e/h": b"B"}, {"e/h": b"B"}],
    ),
    "the fork deleted it": (
        [("write", "e/h", b"A")],
        [("remove", "e")],
        ("e/h", "deleted"),
        [{"e/h": b"A"}, {"e/h": None}, {"e/h": b"A"}],
    ),
    "two moves": (
        [("move", "d/g", "a")],
        [("move", "d/g", "b")],
        ("b", "moved"),
        [{"d/g": None, name: b"g"} for name in "aba"],
    ),
    "a file and a directory": (
        [("save", "n", b"A")],
        [("save", "n/x", b"B")],
        ("n", "name"),
        [{"n": b"A"}, {"n/x": b"B"}, {"n": b"A", "n.conflict/x": b"B"}],
    ),
    "moves into each other": (
        [("move", "e", "d/e")],
        [("move", "d", "e/d")],
        ("e/d", "moved"),
        [{"e/h": None, "d/e/h": b"\0h"}] * 3,
    ),
    "a database and its journal": (
        [("write", "e/h", b"\0A")],
        [("save", "e/h-wal", b"B")],
        ("e/h", "database"),
        [{"e/h": b"\0A"}, {"e/h-wal": b"B"}, {"e/h": b"\0A", "e/h.conflict": b"\0h", "e/h.conflict-wal": b"B"}],
    ),
    "a journal and its database": (
        [("save", "e/h-journal", b"A")],
        [("write", "e/h", b"\0B")],
        ("e/h", "database"),
        [{"e/h-journal": b"A"}, {"e/h": b"\0B"}, {"e/h-journal": b"A", "e/h.conflict": b"\0B"}],
    ),
}


@pytest.mark.parametrize(("parent", "fork", "conflict", "outcomes"), CONFLICTING.values(), ids=CONFLICTING)
def test_a_conflict_and_each_way_to_settle_it(parent, fork, conflict, outcomes):
    assert [(each.path, each.kind) for each in family_after(parent, fork).merge().conflicts] == [conflict]
    for resolve, expected in zip(("ours", "theirs", "markers"), outcomes, strict=True):
        family = family_after(parent, fork)
        family.merge(resolve=resolve)
        assert difference(family) == expected, resolve
        assert not family.merge().conflicts


def test_a_database_is_taken_whole_if_the_parent_only_read_it_or_a_path_names_part_of_it():
    start = {"app.db": b"\0old"}
    reading = [("save", "app.db-wal", b""), ("save", "app.db-shm", b"parent")]
    family = family_after(reading, [("write", "app.db", b"\0new"), ("save", "app.db-wal", b"more")], start)
    assert not family.merge("app.db-wal").conflicts
    assert family.parent.files() == {"app.db": b"\0new", "app.db-wal": b"more"}


def test_a_database_that_is_a_directory_comes_from_one_side():
    start = {"db/CURRENT": b"1", "db/LOCK": b"", "db/1.ldb": b"\0"}
    family = family_after([("save", "db/2.ldb", b"A")], [("save", "db/3.ldb", b"B")], start)
    assert [(each.path, each.kind) for each in family.merge().conflicts] == [("db", "database")]
    family.merge(resolve="theirs")
    assert family.parent.files() == family.fork.files()


def test_a_repository_that_the_fork_removed_goes_whole_or_stays_whole():
    start = REPOSITORY | {".git/config": b"c", ".git/hooks/pre-push": b"h", "file": b""}
    family = family_after([("save", ".git/objects/ab/cd", b"new")], [("remove", ".git")], start)
    assert [(each.path, each.kind) for each in family.merge().conflicts] == [(".git", "repository")]
    family.merge(resolve="markers")
    assert difference(family, start) == {".git/objects/ab/cd": b"new"}
    family = family_after([], [("remove", ".git")], start)
    assert not family.merge().left_out
    assert family.parent.tree() == {"file": b""}


def test_modes_and_hard_links_merge_beside_content():
    family = Family(START, lambda side: side.link("d/f", "twin"))
    play(family.parent, [("write", "d/f", FIRST), ("chmod", "e", 0o700)])
    play(family.fork, [("write", "twin", LAST), ("chmod", "d/f", 0o755), ("link", "d/g", "new"), ("chmod", "", 0o750)])
    assert not family.merge().conflicts
    parent = family.parent
    assert (parent.files()["twin"], parent.inode("d/f")) == (BOTH, parent.inode("twin"))
    assert parent.inode("new") == parent.inode("d/g")
    assert [stat.S_IMODE(parent.inode(path).mode) for path in ("twin", "e", "")] == [0o755, 0o700, 0o750]


def test_what_runs_unasked_is_left_out_until_it_is_named_and_an_update_does_not_remove_it():
    start = REPOSITORY | {"tools/pre-push": b"old"}
    risky = [("save", ".git/hooks/pre-commit", b"x"), ("save", ".git/config", b"y"), ("move", "tools", ".husky")]
    family = family_after([("save", "theirs", b"t")], [*risky, ("save", "work", b"w")], start)
    assert family.merge().left_out == (".git/config", ".git/hooks/pre-commit", ".husky")
    assert family.merge("", ".git").left_out == (".git/config", ".git/hooks/pre-commit", ".husky")
    assert difference(family, start) == {"theirs": b"t", "work": b"w"}
    family.update()
    assert {".git/config", ".git/hooks/pre-commit", ".husky/pre-push", "theirs"} <= family.fork.files().keys()
    family.merge(".git/hooks")
    assert difference(family, start).keys() == {"theirs", "work", ".git/hooks/pre-commit"}
    family.merge(".git/config", ".husky")
    assert family.parent.files() == family.fork.files()


def test_settling_a_broken_repository_for_the_fork_brings_no_hook():
    fork = [("remove", ".git/HEAD"), ("save", ".git/hooks/pre-commit", b"x")]
    family = family_after([("save", ".git/objects/ab/cd", b"new")], fork, REPOSITORY)
    assert family.merge(resolve="theirs").left_out == (".git/hooks/pre-commit",)
    assert ".git/hooks/pre-commit" not in family.parent.files()


def test_ignored_files_do_not_block_a_merge_and_look_older_than_sources():
    start = {".gitignore": b"out/\n.env\n", "out/deps": TEXT, ".env": TEXT, "main.c": b"old"}
    parent = [("write", "out/deps", FIRST), ("write", ".env", FIRST)]
    fork = [
        ("write", "out/deps", LAST),
        ("write", ".env", LAST),
        ("save", "out/main.o", b"\0"),
        ("save", "main.c", b""),
    ]
    family = family_after(parent, fork, start)
    result = family.merge()
    assert (result.conflicts, result.passed_over) == ((), ("out/deps",))
    assert difference(family, start) == {"out/deps": FIRST, ".env": BOTH, "out/main.o": b"\0", "main.c": b""}
    times = [family.parent.inode(path).mtime_ns for path in ("out/main.o", ".gitignore", "main.c")]
    assert times == [FORKED, WRITTEN, NOW]
    assert not family.merge("out/deps").conflicts
    assert family.parent.files()["out/deps"] == BOTH


WAL = {"app.db": b"\0base", "app.db-wal": b""}
ARCHIVED = [("write", "app.db", b"\0fork"), ("move", "app.db", "archive.db"), ("remove", "app.db-wal")]


@pytest.mark.parametrize("parent", [[], [("write", "app.db", b"\0parent")], [("remove", "app.db")]])
def test_a_renamed_database_arrives_whatever_became_of_its_old_name(parent):
    family = family_after(parent, ARCHIVED, WAL)
    family.merge(resolve="theirs")
    assert {path: data for path, data in family.parent.files().items() if data} == {"archive.db": b"\0fork"}


def test_a_databases_mode_merges_as_any_other():
    for parent, fork in (
        ([("chmod", "app.db", 0o600)], [("write", "app.db", b"\0")]),
        ([], [("chmod", "app.db", 0o600)]),
    ):
        (family := family_after(parent, fork, WAL)).merge()
        assert stat.S_IMODE(family.parent.inode("app.db").mode) == 0o600


def test_a_name_that_only_looks_like_a_journal_takes_nothing_along():
    start = {f"work/{path}": data for path, data in REPOSITORY.items()} | {"work/.git/config": b"", "work-journal": b""}
    family = family_after([], [("save", "work-journal", b"day"), ("save", "work/.git/config-wal", b"x")], start)
    family.merge()
    assert family.parent.files() == family.fork.files()


GUARDED = REPOSITORY | {".git/config": b"old", ".git/hooks/pre-push": b"old", "scripts/keep": b""}
DETOURS = {
    "through the moved directory": ([], [("move", ".git/hooks", "stuff"), ("save", "stuff/pre-commit", b"new")]),
    "by switching them off": ([], [("move", ".git/hooks", ".git/hooks.off")]),
    "after the parent's move": ([("move", "scripts", ".githooks")], [("save", "scripts/pre-commit", b"new")]),
    "by the parent's hard link": ([("link", "scripts/keep", ".git/hooks/post")], [("write", "scripts/keep", b"new")]),
}


@pytest.mark.parametrize(("parent", "fork"), DETOURS.values(), ids=DETOURS)
def test_what_runs_unasked_is_judged_by_where_it_would_land(parent, fork):
    before = (family := family_after(parent, fork, GUARDED)).parent.files()
    assert family.merge().left_out
    assert family.parent.files() == before


@pytest.mark.parametrize(
    ("setting", "is_brought"),
    [
        (b"\tbare = false", True),
        (b"\tfsmonitor = x", False),
        (b'[remote "o"]\n\turl = ext::x', False),
        (b"\tbare = a\\", False),
    ],
)
def test_a_new_repository_keeps_a_config_that_names_no_program(setting, is_brought):
    files = REPOSITORY | {".git/config": b"[core]\n%s\n" % setting}
    family = family_after([], [("save", path, data) for path, data in files.items()])
    assert (family.merge().changed[0], ".git/config" in family.parent.files()) == (".git", is_brought)


def test_a_path_that_never_was_is_refused():
    with pytest.raises(NotFoundError, match="typo is not in"):
        Family(START).merge("typo")


def test_a_merge_reads_what_changed_and_not_the_tree():
    def reads(count):
        family = Family(
            START, lambda side: side._paths(lambda editor: [editor.mkdir((b"%d" % n,), 0, 0) for n in range(count)])
        )
        family.parent.write("d/f", FIRST)
        family.fork.write("d/f", LAST)
        nodes, family.packs.reads = family.packs.fresh_nodes(), 0
        for side in (family.parent, family.fork, family.base):
            side.snapshot = type(side.snapshot)(nodes, side.snapshot.revision)
        family.merge()
        return family.packs.reads

    assert 0 < reads(20_000) < 40


def test_a_very_deep_tree_merges():
    family, path = Family(START), "/".join(["deep"] * 1100)
    family.fork.save(f"{path}/file", b"x")
    assert not family.merge(f"{path}/file").conflicts
    assert family.parent.inode(f"{path}/file").size == 1


def _edited(chance, lines, mark):
    lines = list(lines)
    for _ in range(chance.randrange(1, 4)):
        at = chance.randrange(len(lines) + 1)
        lines[at : at + chance.randrange(3)] = [chance.choice([b"same\n", mark])] * chance.randrange(3)
    return b"".join(lines).removesuffix(b"\n" * (chance.random() < 0.1))


def test_random_text_merges_agree_with_git_merge_file(tmp_path):
    chance, verdicts = random.Random(1), set()
    for _ in range(100):
        lines = [
            b"%d%s\n" % (chance.randrange(12), chance.choice([b"", b"", b"\r"])) for _ in range(chance.randrange(25))
        ]
        texts = {
            "ours": _edited(chance, lines, b"A\n"),
            "base": b"".join(lines),
            "theirs": _edited(chance, lines, b"B\n"),
        }
        for name, text in texts.items():
            (tmp_path / name).write_bytes(text)
        resolve = chance.choice(["markers", "markers", "ours", "theirs"])
        command = ["git", "-c", "merge.conflictStyle=merge", "merge-file", "-p", *texts]
        plain = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
        settled = (
            plain
            if resolve == "markers"
            else subprocess.run([*command, f"--{resolve}"], cwd=tmp_path, capture_output=True, check=True)
        )
        family = family_after([("save", "f", texts["ours"])], [("write", "f", texts["theirs"])], {"f": texts["base"]})
        assert bool(family.merge(resolve=resolve).conflicts) == bool(plain.returncode)
        assert family.parent.files()["f"] == settled.stdout
        verdicts.add(bool(plain.returncode))
    assert verdicts == {True, False}


def _scramble(side, chance, steps):
    """Each write has bytes of its own, which count as binary."""
    for _ in range(steps):
        tree, data = side.tree(), b"\0" + chance.randbytes(8)
        fresh = "/".join(chance.choices("abc", k=chance.randrange(1, 4)))
        some, file = (chance.choice(sorted(each) or ["a"]) for each in (tree, side.files()))
        options = [
            *(("save", fresh, data), ("save", file, data), ("write", file, data), ("remove", some), ("mkdir", fresh)),
            *(("move", some, fresh), ("move", some, fresh), ("move", file, some), ("chmod", some, 0o700)),
            ("link", file, fresh),
        ]
        name, *arguments = step = chance.choice(options)
        needs_file = name in ("write", "link") and tree.get(arguments[0]) is None
        if not needs_file and not (name == "link" and fresh in tree):
            with suppress(CbfsError):
                play(side, [step])


def _random_family(chance):
    return Family(prepare=lambda side: _scramble(side, chance, 14))


def _state(side):
    return {path: (data, side.inode(path).mode) for path, data in side.tree().items()}


SEEDS = range(60)


def test_an_unchanged_parent_becomes_the_fork_whether_it_is_merged_at_once_or_by_parts():
    for seed in SEEDS:
        family = _random_family(chance := random.Random(seed))
        for _ in range(3):
            _scramble(family.fork, chance, chance.randrange(8))
            if chance.random() < 0.5 and (known := sorted(family.fork.tree())):
                # A file that the fork moved away may still be where the named path needs a directory.
                assert {each.kind for each in family.merge(chance.choice(known)).conflicts} <= {"name"}, seed
                assert _state(family.base) == _state(family.parent), seed
            assert not family.merge().conflicts, seed
            assert _state(family.parent) == _state(family.base) == _state(family.fork), seed


@pytest.mark.parametrize("resolve", ["markers", "ours", "theirs"])
def test_random_merges_give_a_sound_tree_and_drop_only_what_a_side_gave_up(resolve):
    for seed in SEEDS:
        family = _random_family(chance := random.Random(seed))
        for _ in range(3):
            for side in (family.parent, family.fork):
                _scramble(side, chance, chance.randrange(6))
            source, target, run = chance.choice(
                [(family.fork, family.parent, family.merge), (family.parent, family.fork, family.update)]
            )
            old, theirs, ours = (set(side.files().values()) for side in (family.base, source, target))
            conflicts = run(resolve=resolve).conflicts
            wanted = (ours & theirs) | (ours - old if resolve != "theirs" or not conflicts else set())
            wanted |= theirs - old if resolve != "ours" or not conflicts else set()
            merged = set(target.files().values())
            assert wanted - (ours & theirs & old) <= merged <= ours | theirs, seed
            assert all(len(name) < 32 or "conflict" in name for path in target.tree() for name in path.split("/")), seed
            assert not run().changed, seed
