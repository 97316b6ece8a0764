import os
import random

import pytest

from cbfs.git.categories import Category, Classifier
from cbfs.git.worktree import MAX_IGNORE_FILE_SIZE
from cbfs.manifest import paths
from tests.support.repositories import Symlink, Trees, git

WORK, IGNORED, GIT, RUNS = Category


def classify(trees, old, new):
    classifier = Classifier(old, new, trees.read_extent)

    def category(path):
        names = paths.split_path(path)
        return classifier.category(names, (paths.find(new, names) or paths.find(old, names)).is_directory)

    return category


def between(old, new):
    trees = Trees()
    return classify(trees, trees.of(old), trees.of(new))


AROUND = {
    ".git/HEAD": "",
    ".git/modules/lib/HEAD": "",
    ".git/config": "[core]\n\thooksPath = tools/hooks\n",
    ".gitignore": "node_modules/\n.claude/\n.envrc\n*.log\n",
}


@pytest.mark.parametrize(
    ("path", "content", "expected"),
    [
        ("src/main.py", "", WORK),
        ("a.log", "", IGNORED),
        ("node_modules", None, IGNORED),
        (".git/index", "", GIT),
        (".git/hooks", None, GIT),
        (".git/hooks/pre-commit.sample", "", GIT),
        (".git/hooks/pre-commit", "", RUNS),
        (".git/hooks/lib/x", "", RUNS),
        (".git/hooks", Symlink("../x"), RUNS),
        (".git/info", Symlink("../x"), RUNS),
        (".git/config", "", RUNS),
        (".git/config.worktree", "", RUNS),
        (".git/info/attributes", "", RUNS),
        (".git/info/exclude", "", WORK),
        (".git/objects/info/alternates", "", RUNS),
        (".git/refs/heads/config", "", GIT),
        (".git/refs/heads/hooks/x", "", GIT),
        (".git/commondir", "../..\n", RUNS),
        (".git/worktrees/w/commondir", "../..\n", GIT),
        (".git/worktrees/w/commondir", "../../../x\n", RUNS),
        (".git/worktrees/w/config.worktree", "", RUNS),
        (".git/modules/lib/config", "", RUNS),
        (".git/modules/lib/refs/heads/config", "", GIT),
        (".git/modules/lib/modules/deep/hooks/x", "", RUNS),
        (".git/modules/third/logs/config", "", RUNS),
        (".git/modules/other", Symlink("../../x"), RUNS),
        ("lib/.git", "gitdir: ../.git/modules/lib\n", GIT),
        ("w/.git", "gitdir: /home/me/project/.git/worktrees/w\n", GIT),
        ("lib/.git", "gitdir: ../.git/modules/../../x\n", RUNS),
        ("lib/.git", "gitdir: ../.git/modules/lib/refs/x\n", RUNS),
        ("lib/.git", "gitdir: ../x\n", RUNS),
        ("lib/.git", Symlink("../.git/modules/lib"), RUNS),
        ("lib/.git", None, GIT),
        ("node_modules/a/.git/config", "", RUNS),
        ("node_modules/a/.git/HEAD", "", GIT),
        ("node_modules/a/.envrc", "", IGNORED),
        ("node_modules/a/.vscode/tasks.json", "", IGNORED),
        (".envrc", "", RUNS),
        ("sub/.mcp.json", "", RUNS),
        (".vscode/tasks.json", "", RUNS),
        (".vscode/launch.json", "", WORK),
        (".vscode", Symlink("x"), RUNS),
        (".claude/settings.local.json", "", RUNS),
        (".claude/hooks/a/b.sh", "", RUNS),
        (".claude/notes.md", "", IGNORED),
        (".husky", None, WORK),
        (".husky/_/h", "", RUNS),
        (".githooks/pre-push", "", RUNS),
        ("tools/hooks/pre-push", "", RUNS),
        ("tools/hooks", None, WORK),
        ("tools", Symlink("x"), RUNS),
    ],
)
def test_a_path_has_the_same_category_when_it_is_added_and_when_it_is_removed(path, content, expected):
    assert between(AROUND, AROUND | {path: content})(path) == expected
    assert between(AROUND | {path: content}, AROUND)(path) == expected


def test_a_path_that_is_gone_follows_the_old_rules():
    category = between({".gitignore": "a*", "a1": "", "b1": ""}, {".gitignore": "b*", "a2": "", "b2": ""})
    assert [category(path) for path in ("a1", "b1", "a2", "b2")] == [IGNORED, WORK, WORK, IGNORED]


def test_an_ignore_file_hides_itself_only_in_a_new_directory():
    category = between({"src/a": ""}, {"src/.gitignore": "*", ".venv/.gitignore": "*"})
    assert (category("src/.gitignore"), category(".venv/.gitignore")) == (WORK, IGNORED)


def test_a_repository_in_an_ignored_directory_is_work_unless_it_is_new():
    old = {".gitignore": "*", "mine/.git/HEAD": ""}
    category = between(old, old | {"mine/a": "", "fetched/.git/HEAD": "", "fetched/a": ""})
    assert (category("mine/a"), category("fetched/a")) == (WORK, IGNORED)


def test_rules_that_are_too_large_or_slow_and_files_that_are_malformed_hide_nothing():
    files = {".git/config": "[", ".git/index": "DIRC", ".gitignore": "*a" * 40 + "*b\n" + "**/a/" * 40 + "b\n*.log"}
    files |= {"a" * 255: "", "a/" * 200 + "c": "", "big/.gitignore": "x" * (MAX_IGNORE_FILE_SIZE + 1), "big/a.log": ""}
    category = between({}, files | {"a.log": ""})
    assert [category(path) for path in ("a" * 255, "a/" * 200 + "c", "big/a.log", "a.log")] == [WORK] * 3 + [IGNORED]


def test_nothing_more_is_ignored_once_matching_has_cost_too_much(monkeypatch):
    monkeypatch.setattr("cbfs.git.worktree.MAX_MATCHING_WORK", 30)
    category = between({}, {".gitignore": "*.log", "a.log": "", "b.log": ""})
    assert (category("a.log"), category("b.log")) == (IGNORED, WORK)


@pytest.mark.parametrize("index", ["--index-version=2", "--index-version=4", "--split-index"])
def test_a_path_that_either_index_tracks_is_not_ignored(tmp_path, index):
    trees, tracked = Trees(), ["build/" + "long" * 40, "build/z"]
    git(tmp_path, "init")
    (tmp_path / "build").mkdir()
    for path in (".gitignore", "build/other", *tracked):
        (tmp_path / path).write_text("build\n")
    without = trees.load(tmp_path)
    git(tmp_path, "add", "-f", *tracked)
    git(tmp_path, "update-index", index)
    for views in ((without, trees.load(tmp_path)), (trees.load(tmp_path), without)):
        category = classify(trees, *views)
        assert [category(path) for path in ("build", *tracked, "build/other")] == [WORK, WORK, WORK, IGNORED]


NAMES = ["a", "b", "ab", "a.o", "b a", "a ", "#a", "!b", "é", "[a]"]
PARTS = [*NAMES, "*", "*", "**", "**", "a*", "*b", "*.o", "?", "[ab]", "[!a]*", "[a", "\\#a", "\\!b", "a\\ ", "*a*", ""]


def random_rules(chance):
    def pattern():
        body = "/".join(chance.choices(PARTS, k=chance.choice([1, 1, 2, 2, 3, 4])))
        return chance.choice(["", "", "", "!", "!", "/", "!/"]) + body + chance.choice(["", "", "", "/", "  ", "\r"])

    return "\n".join(pattern() for _ in range(chance.randrange(8)))


@pytest.mark.parametrize("seed", range(int(os.environ.get("CBFS_TEST_SEEDS", 12))))
def test_ignored_paths_are_those_that_git_ignores(tmp_path, seed):
    chance, trees, made, directories = random.Random(seed), Trees(), [], [tmp_path]
    git(tmp_path, "init")
    (tmp_path / ".git/info/exclude").write_text(random_rules(chance))
    for directory in directories:
        if chance.random() < 0.6:
            (directory / ".gitignore").write_text(random_rules(chance))
        for name in chance.sample(NAMES, 6):
            made.append(str((directory / name).relative_to(tmp_path)))
            if made[-1].count("/") < 3 and chance.random() < 0.5:
                (directory / name).mkdir()
                directories.append(directory / name)
            else:
                (directory / name).touch()
    listed = git(tmp_path, "check-ignore", "--stdin", "-z", input="\0".join(made).encode(), check=False)
    category = classify(trees, trees.empty(), trees.load(tmp_path))
    assert {path for path in made if category(path) == IGNORED} == set(listed.split("\0")) - {""}
