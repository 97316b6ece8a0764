import pytest

from cbfs.manifest.snapshot import Snapshot
from cbfs.review import renames
from cbfs.review.listing import Hidden
from cbfs.review.review import review
from tests.support.reviewing import Project, lines, patch_text


def text(name, changed=0):
    return b"".join(b"%s line %02d %s\n" % (name, n, b"new" if n < changed else b"old") for n in range(40))


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path / "cache")


@pytest.fixture
def worked_in(project):
    project.begin({"p/.git/HEAD": b"ref: refs/heads/main\n", "p/.gitignore": b"build/\n*.log\n", "p/src/a": b"1\n"})
    hidden = ("p/.git/objects/ab/cd", "p/build/x/y", "p/build/z", "p/src/build/o", "p/run.log")
    project.write({"p/src/a": b"2\n", "p/.git/hooks/pre-push": b"true\n"} | dict.fromkeys(hidden, text(b"hidden")))
    return project


async def test_hidden_files_are_counted_and_hooks_are_listed(worked_in):
    reviewed = await worked_in.review()
    assert [(change.path, change.warning) for change in reviewed.changes] == [
        ("p/.git/hooks/pre-push", "runs unasked"),
        ("p/src/a", None),
    ]
    assert reviewed.hidden == Hidden(1, 4, ("p/build", "p/src/build"))
    everything = await worked_in.review(everything=True)
    assert (len(everything.changes), everything.hidden) == (7, Hidden(0, 0, ()))


async def test_a_hidden_path_is_listed_if_it_is_named_and_not_if_its_project_is(worked_in):
    assert await worked_in.listed("p/src") == ["modified p/src/a"]
    assert await worked_in.listed("p/build/x", "p/run.log") == ["added p/build/x/y", "added p/run.log"]
    assert await worked_in.listed("p/.git") == ["added p/.git/hooks/pre-push", "added p/.git/objects/ab/cd"]
    assert (await worked_in.review("p/src", "p/typo")).unknown_paths == ("p/typo",)


async def test_hidden_files_are_never_read(worked_in):
    worked_in.begin()
    worked_in.write({"p/build/z": text(b"HIDDEN"), "p/src/b": text(b"listed")})
    worked_in.unlink("p/run.log")
    read, seen = worked_in.packs.read_extent, []
    worked_in.latest()
    worked_in.packs.read_extent = lambda extent: seen.append(read(extent)) or seen[-1]
    reviewed = await worked_in.review()
    await reviewed.line_counts()
    await patch_text(reviewed)
    assert text(b"listed") in seen
    assert b"hidden" not in b"".join(seen).lower()


async def test_a_repository_that_comes_or_goes_is_listed(project):
    project.begin({"a/.git/HEAD": b"ref: refs/heads/main\n", "b/file": b""})
    project.rename("a/.git", "b/.git")
    changes = (await project.review()).changes
    assert [(each.path, each.warning) for each in changes] == [
        ("a/.git", "git repository removed"),
        ("b/.git", "new git repository"),
    ]


async def test_what_becomes_a_hook_by_a_rename_is_shown_in_full(project):
    project.begin({".git/HEAD": b"", ".git/config": b"[core]\nhooksPath = t/h\n", ".git/hooks/a.sample": b"one\n"})
    project.begin({"plain/pre-commit": b"two\n", "other/h/pre-push": b"three\n"})
    project.rename(".git/hooks/a.sample", ".git/hooks/a")
    project.rename("plain", ".husky")
    project.rename("other", "t")
    reviewed = await project.review()
    assert [each.path for each in reviewed.changes if each.warning] == [
        ".git/hooks/a",
        ".husky/pre-commit",
        "t/h/pre-push",
    ]
    patch = await patch_text(reviewed)
    assert all(line in patch for line in (b"+one\n", b"+two\n", b"+three\n"))


async def test_equal_files_are_not_listed_whatever_their_inodes(project, tmp_path):
    files = {"d/same": text(b"same"), "d/edited": text(b"edited"), "mode": b"m", "small": b"s"}
    project.begin(files)
    other = Project(tmp_path / "other")
    other.packs.objects, other.packs.nodes = project.packs.objects, project.packs.nodes
    other.write(dict(reversed(files.items())) | {"d/edited": text(b"edited", 1)})
    other.chmod("mode", 0o600)
    assert lines(await review(project.packs, project.old, other.latest())) == ["modified d/edited", "metadata mode"]
    project.write(files)
    assert await project.listed() == []


async def test_renames_by_inode_by_equal_content_and_by_similar_content(project):
    names = ("inode", "equal", "similar", "unlike", "aside")
    project.begin({name: text(name.encode()) for name in names} | {"empty": b""})
    project.rename("inode", "inode2")
    project.rename("aside", "aside~")
    for name in ("equal", "similar", "unlike", "empty"):
        project.unlink(name)
    project.write({"inode2": b"all new", "equal2": text(b"equal"), "aside": b"new", "empty2": b""})
    project.write({"similar2": text(b"similar", 20), "unlike2": text(b"unlike", 21)})
    reviewed = await project.review()
    assert lines(reviewed) == [
        "modified aside", "added aside~", "removed empty", "added empty2", "renamed equal equal2",
        "renamed inode inode2", "renamed similar similar2", "removed unlike", "added unlike2",
    ]  # fmt: skip
    assert [change.similarity for change in reviewed.changes if change.old_path] == [100, 0, 50]


async def test_past_the_limit_files_of_one_name_are_compared_first(project, monkeypatch):
    project.begin({"a": text(b"a"), "b": text(b"b")})
    project.unlink("a")
    project.unlink("b")
    project.write({"d/a": text(b"a", 1), "d/c": text(b"b", 1)})
    monkeypatch.setattr(renames, "MAX_COMPARED_PAIRS", 3)
    assert await project.listed() == ["renamed a d/a", "renamed b d/c"]
    monkeypatch.setattr(renames, "MAX_COMPARED_PAIRS", 0)
    reviewed = await project.review()
    assert (lines(reviewed), reviewed.may_lack_renames) == (["removed b", "renamed a d/a", "added d/c"], True)


async def test_a_renamed_directory_is_one_line_and_a_rename_of_each_file_in_the_patch(project):
    project.begin({"d/kept": b"k", "d/edited": text(b"e"), "d/sub/gone": b"g", "d/sub/kept": b"s"})
    project.mkdir("new")
    project.rename("d", "new/e")
    project.write({"new/e/edited": text(b"e", 4)})
    project.unlink("new/e/sub/gone")
    reviewed = await project.review()
    assert lines(reviewed) == ["removed d/sub/gone", "renamed d new/e", "modified new/e/edited"]
    assert lines(await reviewed.by_file())[1:] == [
        f"renamed d/{name} new/e/{name}" for name in ("edited", "kept", "sub/kept")
    ]
    assert await project.listed("new/e/kept") == ["added new/e/kept"]


async def test_a_directory_moved_aside_and_replaced_is_compared_by_path(project):
    project.begin({"d/file": b"1", "d/sub/deep": b"2"})
    project.rename("d", "old")
    project.write({"d/file": b"3"})
    assert await project.listed() == ["modified d/file", "added old/file", "renamed d/sub old/sub"]


async def test_hard_links_empty_directories_and_types(project):
    project.write({"one": b"1\n", "type": b"t", "d/f": b""})
    project.link("one", "two")
    project.begin()
    project.write({"one": b"2\n3\n"})
    project.mkdir("empty")
    project.chmod("d", 0o700)
    project.unlink("type")
    project.symlink(b"t", "type")
    reviewed = await project.review()
    assert lines(reviewed) == ["metadata d", "added empty", "modified one", "modified two", "modified type"]
    assert [(count.added, count.removed) for count in await reviewed.line_counts()][2:4] == [(2, 1), (2, 1)]
    assert reviewed.changes[-1].is_type_change


async def test_the_cost_follows_the_change_and_not_the_tree(project):
    project.begin({f"big/{index}": b"" for index in range(3000)} | {"small": b"1"})
    project.rename("big", "large")
    project.write({"large/7": b"edit"})
    packs, revisions = project.packs, (project.old.revision, project.latest().revision)
    nodes, packs.reads = packs.fresh_nodes(), 0
    reviewed = await review(packs, *(Snapshot(nodes, revision) for revision in revisions))
    assert lines(reviewed) == ["renamed big large", "modified large/7"]
    for_listing = packs.reads
    await reviewed.by_file()
    assert for_listing < 40 < packs.reads / 2
