import random

import pytest

from cbfs.errors import CbfsError
from cbfs.git.merge_file import MAX_TEXT_SIZE, merge_text
from tests.support.repositories import git

LABELS = ("main", "fork")


def test_edits_to_different_lines_are_combined():
    assert merge_text(b"a\nb\nc\n", b"A\nb\nc\n", b"a\nb\n\xff", LABELS, None) == (b"A\nb\n\xff", 0)


@pytest.mark.parametrize(
    ("favour", "expected"),
    [(None, (b"<<<<<<< main\nb\n=======\nc\n>>>>>>> fork\n", 1)), ("ours", (b"b\n", 0)), ("theirs", (b"c\n", 0))],
)
def test_a_conflict_is_marked_or_decided_whatever_the_users_configuration(favour, expected, tmp_path, monkeypatch):
    git(tmp_path, "init")
    git(tmp_path, "config", "merge.conflictStyle", "diff3")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GIT_CONFIG_GLOBAL", str(tmp_path / ".git/config"))
    assert merge_text(b"a\n", b"b\n", b"c\n", LABELS, favour) == expected


def test_a_label_stays_on_its_line():
    assert merge_text(b"", b"b\n", b"c\n", ("--ours", "x\ny"), None).data.count(b"\n") == 5


def test_binary_and_huge_content_is_not_merged():
    assert merge_text(b"a\n", b"b\0\n", b"c\n", LABELS, "ours") is None
    assert merge_text(b"a\n", b"b\n", b"c" * (MAX_TEXT_SIZE + 1), LABELS, None) is None
    late = b"a\n" * 4000 + b"\0"
    assert merge_text(late, b"b\n" + late, late, LABELS, None) == (b"b\n" + late, 0)


def test_a_missing_or_broken_git_is_an_error_and_not_an_empty_file(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(CbfsError, match="install git"):
        merge_text(b"a\n", b"b\n", b"c\n", LABELS, None)
    (tmp_path / "git").write_text("#!/bin/sh\necho broken >&2\nexit 1\n")
    (tmp_path / "git").chmod(0o755)
    with pytest.raises(CbfsError, match="status 1: broken"):
        merge_text(b"a\n", b"b\n", b"c\n", LABELS, None)


def test_random_merges_agree_with_git_on_files(tmp_path):
    chance = random.Random(0)
    for _ in range(30):
        base = [f"{chance.randrange(9)}\n" for _ in range(20)]
        ours, theirs = ([chance.choices([line, "", line + "x\n"], [20, 1, 1])[0] for line in base] for _ in range(2))
        for name, lines in (("main", ours), ("base", base), ("fork", theirs)):
            (tmp_path / name).write_text("".join(lines))
        merged = merge_text(*("".join(lines).encode() for lines in (base, ours, theirs)), LABELS, None)
        git(tmp_path, "merge-file", "main", "base", "fork", check=False)
        expected = (tmp_path / "main").read_bytes()
        assert merged == (expected, expected.count(b"<<<<<<<"))
