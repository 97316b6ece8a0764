import os
import subprocess
from contextlib import chdir, contextmanager

import pytest

from cbfs import ConflictError

pytestmark = pytest.mark.slow


@contextmanager
def inside(top, names, *, make=False):
    with chdir(top):
        for name in names:
            if make:
                os.mkdir(name)
            os.chdir(name)
        yield


@pytest.fixture
def place(tmp_path):
    (tmp_path / "trees").mkdir()
    yield tmp_path / "trees"
    # pytest's own clean-up recurses.
    subprocess.run(["rm", "-rf", tmp_path / "trees"], check=True, timeout=60)


def descriptors():
    return len(os.listdir("/proc/self/fd"))


@pytest.mark.parametrize("names", [["n" * 250] * 40, ["dd"] * 1500], ids=["long", "deep"])
async def test_a_tree_beyond_the_kernels_longest_path_is_put_listed_fetched_removed_and_restored(grid, place, names):
    with inside(place, ["in"], make=True), open("shallow", "wb") as file:
        file.write(b"bottom" * 100)
    with inside(place / "in", names, make=True):
        os.link(place / "in/shallow", "file")
        os.link("file", "twin")
        os.symlink(place, "link")
        os.setxattr(".", "user.note", b"kept")
        os.chmod(".", 0o750)
    volume, deep, counts = await grid.client.create("data"), "/".join(["in", *names]), []
    before = descriptors()
    await volume.upload(place / "in", progress=lambda _: counts.append(descriptors()))
    await volume.commit()
    assert [entry.path for entry in await volume.list(deep)] == [f"{deep}/{name}" for name in ("file", "link", "twin")]
    assert len(await volume.list(recursive=True)) == len(names) + 5

    history = await grid.client.history("data")
    for restored in (deep, "in"):
        volume = await grid.client.open("data")
        await volume.remove("in", recursive=True)
        await volume.commit()
        await history.restore(1, restored)
        assert ("added", f"{deep}/twin") in [(change.kind, change.path) for change in await history.diff("HEAD~1")]
    volume = await grid.client.open("data")
    await volume.download("in", place / "out", progress=lambda _: counts.append(descriptors()))
    assert max(counts) < before + 100
    with inside(place / "out", names):
        assert os.path.samefile("file", "twin")
        assert os.path.samefile("file", place / "out/shallow")
        assert os.readlink("link") == str(place)
        assert (os.getxattr(".", "user.note"), os.stat(".").st_mode & 0o777) == (b"kept", 0o750)
        await volume.download("in/shallow", "here")
        await volume.upload("here", "back")
    assert await volume.get("back") == b"bottom" * 100


async def test_a_directory_swapped_for_a_symlink_during_a_download_is_not_followed(grid, place):
    volume = await grid.client.create("data")
    await volume.put("a/file", b"first")
    await volume.put("b/file", b"second")
    (place / "elsewhere").mkdir()

    def swap(_):
        if not (place / "out/b").is_symlink():
            (place / "out/b").rmdir()
            (place / "out/b").symlink_to(place / "elsewhere")

    with pytest.raises(NotADirectoryError, match="out/b"):
        await volume.download("", place / "out", progress=swap)
    assert os.listdir(place / "elsewhere") == []


async def test_a_download_does_not_climb_out_of_a_directory_that_was_moved_away(grid, place):
    volume = await grid.client.create("data")
    await volume.put("a/" * 40 + "file", b"first")
    await volume.put("second", b"second")
    (place / "elsewhere").mkdir()
    with pytest.raises(ConflictError, match="moved"):
        await volume.download("", place / "out", progress=lambda _: (place / "out/a").rename(place / "elsewhere/a"))
    assert os.listdir(place / "elsewhere") == ["a"]
