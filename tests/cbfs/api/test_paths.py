import errno
import os
import pickle
import random
import shutil
from pathlib import Path

import pytest

import cbfs
from cbfs import errors
from cbfs.builtin_errors import with_builtin_base


class NumpyInteger:
    """A whole number that is not an `int`."""

    def __init__(self, value):
        self.value = value

    def __index__(self):
        return self.value


def tree_of(volume):
    return {each.path: None if each.is_directory else volume.get(each.path) for each in volume.list(recursive=True)}


def local_tree(top):
    return {str(path.relative_to(top)): None if path.is_dir() else path.read_bytes() for path in top.rglob("*")}


@pytest.mark.slow
def test_random_edits_do_what_they_do_on_a_local_disk(client, name, volume, tmp_path):
    rng, top = random.Random(1), tmp_path / "top"
    top.mkdir()

    def with_parents(action):
        def act(source, target):
            source.stat()
            if source.is_dir() and source in target.parents:
                raise OSError
            target.parent.mkdir(parents=True, exist_ok=True)
            action(source, target)

        return act

    def copy(source, target):
        if source == target:
            raise OSError
        for path in [source, *sorted(source.rglob("*"))]:
            there = target / path.relative_to(source)
            there.mkdir(exist_ok=True) if path.is_dir() else shutil.copyfile(path, there)

    for step in range(180):
        one, two = ("/".join(rng.choices("abc", k=rng.randint(1, 2))) for _ in range(2))
        data = rng.randbytes(rng.choice([5, 500]))
        ours, theirs, arguments = rng.choice(
            [
                (volume.mkdir, Path.mkdir, [one]),
                (lambda path, data=data: volume.put(path, data), None, [one]),
                (volume.rename, with_parents(os.replace), [one, two]),
                (volume.copy, with_parents(copy), [one, two]),
                (volume.remove, lambda path: path.rmdir() if path.is_dir() else path.unlink(), [one]),
            ]
        )
        if ours == volume.copy and one.startswith(f"{two}/"):
            continue
        before = local_tree(top)
        try:
            if theirs:
                theirs(*(top / each for each in arguments))
            else:
                (top / one).parent.mkdir(exist_ok=True)
                (top / one).write_bytes(data)
        except OSError:
            with pytest.raises(cbfs.CbfsError):
                ours(*arguments)
            shutil.rmtree(top)
            top.mkdir()
            for path, content in sorted(before.items()):
                (top / path).mkdir() if content is None else (top / path).write_bytes(content)
        else:
            ours(*arguments)
        if step % 60 == 59:
            volume.commit()
            assert tree_of(client.open(name)) == local_tree(top)
    assert volume.verify().healthy


@pytest.mark.slow
def test_a_copy_moves_no_data_and_outlives_its_source(client, name, volume):
    volume.put("tree/deep/file", data := os.urandom(2**20), mode=0o600, mtime_ns=5)
    volume.commit()
    other = client.open(name)
    other.copy("tree", "copy")
    other.copy("tree/deep", "/")
    other.remove("tree", recursive=True)
    other.commit()
    traffic = other._inner.repository.store.traffic
    assert traffic.stored_bytes + traffic.fetched_bytes < 20_000
    volume.refresh()
    assert tree_of(volume) == {"copy": None, "copy/deep": None, "copy/deep/file": data, "file": data}
    assert (volume.stat("file").mode & 0o777, volume.stat("file").mtime_ns) == (0o600, 5)


def test_walk_and_glob_find_what_the_standard_library_finds(volume, tmp_path):
    for path in ("a.py", ".hidden.py", "é.txt", "src/b.py", "src/deep/c.py", "src/deep/src/d.txt", "skip/e.py"):
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).touch()
    volume.upload(tmp_path, "")
    for pattern in (
        "*.py",
        "**/*.py",
        "?.txt",
        "s*/[bc].py",
        "**/src/**/*.txt",
        "**/**/c.py",
        "*/",
        "src/b.py",
        "no/*",
    ):
        assert set(volume.glob(pattern)) == {str(path.relative_to(tmp_path)) for path in tmp_path.glob(pattern)}
    assert volume.glob("src/deep/**") == ["src/deep/c.py", "src/deep/src", "src/deep/src/d.txt"]
    seen = []
    for directory, subdirectories, files in volume.walk():
        subdirectories[:] = [each for each in subdirectories if each != "deep"]
        seen.append((directory, files))
    assert seen == [("", [".hidden.py", "a.py", "é.txt"]), ("skip", ["e.py"]), ("src", ["b.py"])]


def test_ranges_are_cut_to_the_file(volume):
    volume.put("file", data := os.urandom(1000))
    for offset, length in [(0, 0), (10, 5), (990, 50), (2000, 1), (-4, None), (-2000, 3)]:
        assert volume.get("file", offset=offset, length=length) == data[offset:][:length]
    assert volume.get("file", offset=NumpyInteger(-4), length=NumpyInteger(2)) == data[-4:-2]


def test_a_source_or_callback_that_would_wait_for_its_own_call_is_refused(volume, tmp_path):
    def joined(then):
        yield from volume.stream("part")
        then("part")

    volume.put("part", data := os.urandom(1000))
    volume.put("whole", joined(volume.stat))
    for call in (
        lambda: volume.put("other", joined(volume.remove)),
        lambda: volume.put("other", joined(volume.commit)),
        lambda: volume.download("part", tmp_path / "part", progress=lambda _: volume.list()),
    ):
        with pytest.raises(ValueError, match="busy with the call"):
            call()
    assert tree_of(volume) == {"part": data, "whole": data}


@pytest.mark.slow
def test_discard_drops_changes_and_refresh_never_does(client, name, volume):
    other = client.open(name)
    other.put("theirs", b"1")
    other.commit()
    volume.put("mine", os.urandom(1000))
    with pytest.raises(cbfs.ConflictError, match="commit or discard"):
        volume.refresh()
    volume.discard()
    assert volume.list() == []
    assert volume.refresh() == other.head == volume.commit()
    assert (volume.exists("theirs"), volume.exists("mine"), volume.exists("theirs/below")) == (True, False, False)


def test_each_error_is_both_ours_and_the_built_in_one(client, name, volume):
    volume.put("directory/file", b"1")
    volume.commit()
    history = client.history(name)
    history.create_snapshot("kept")
    for call, ours, builtin, number in [
        (lambda: volume.get("missing"), cbfs.NotFoundError, FileNotFoundError, errno.ENOENT),
        (lambda: volume.open("missing", "r+"), cbfs.NotFoundError, FileNotFoundError, errno.ENOENT),
        (lambda: volume.mkdir("a/b"), cbfs.NotFoundError, FileNotFoundError, errno.ENOENT),
        (lambda: volume.get("directory/file/x/y"), cbfs.NotFoundError, NotADirectoryError, errno.ENOTDIR),
        (lambda: volume.stat("directory/file/x"), cbfs.NotFoundError, FileNotFoundError, errno.ENOTDIR),
        (lambda: client.open("missing"), cbfs.NotFoundError, FileNotFoundError, errno.ENOENT),
        (lambda: list(history.patch("missing")), cbfs.NotFoundError, FileNotFoundError, errno.ENOENT),
        (lambda: client.create(name), cbfs.ConflictError, FileExistsError, errno.EEXIST),
        (lambda: history.create_snapshot("kept"), cbfs.ConflictError, FileExistsError, errno.EEXIST),
        (lambda: volume.mkdir("directory"), cbfs.ConflictError, FileExistsError, errno.EEXIST),
        (lambda: volume.open("directory/file", "x"), cbfs.ConflictError, FileExistsError, errno.EEXIST),
        (lambda: volume.get("directory"), cbfs.InvalidError, IsADirectoryError, errno.EISDIR),
        (lambda: volume.open("", "w"), cbfs.InvalidError, IsADirectoryError, errno.EISDIR),
        (lambda: volume.put("directory", b""), cbfs.ConflictError, IsADirectoryError, errno.EISDIR),
        (lambda: volume.put("directory/file/x", b""), cbfs.ConflictError, NotADirectoryError, errno.ENOTDIR),
        (lambda: volume.open("directory/file/x", "w"), cbfs.ConflictError, NotADirectoryError, errno.ENOTDIR),
        (lambda: volume.rename("directory/file", "new/"), cbfs.ConflictError, NotADirectoryError, errno.ENOTDIR),
        (lambda: volume.copy("directory/file", "new/"), cbfs.ConflictError, NotADirectoryError, errno.ENOTDIR),
        (lambda: volume.open("new/", "w"), cbfs.InvalidError, IsADirectoryError, errno.EISDIR),
        (lambda: volume.remove("directory"), cbfs.ConflictError, OSError, errno.ENOTEMPTY),
        (lambda: client.open(name, read_only=True).open("x", "w"), cbfs.InvalidError, PermissionError, errno.EROFS),
        (lambda: volume.stat("../x"), cbfs.InvalidError, ValueError, errno.EINVAL),
        (lambda: volume.get("directory/file", length=-1), cbfs.InvalidError, ValueError, errno.EINVAL),
        (lambda: client.create("wide", erasure="10+4"), cbfs.CapacityError, OSError, errno.ENOSPC),
    ]:
        with pytest.raises(ours) as caught:
            call()
        for error in (caught.value, pickle.loads(pickle.dumps(caught.value))):
            assert isinstance(error, builtin)
            assert (error.errno, error.exit_code, str(error)) == (number, ours.exit_code, caught.value.args[0])
    assert not volume.has_changes


@pytest.mark.parametrize(
    ("ours", "builtins"),
    [
        (errors.AuthError, [PermissionError]),
        (errors.NotNowError, [TimeoutError, ConnectionError]),
        (errors.IntegrityError, [OSError]),
        (errors.NewerVersionError, [OSError]),
        (errors.CbfsError, [OSError]),
    ],
)
def test_built_in_bases_are_added_only_at_the_boundary(ours, builtins):
    error = with_builtin_base(ours("why"))
    assert all(isinstance(error, kind) for kind in [ours, *builtins])
    assert not isinstance(errors.from_code(ours.code, "why"), OSError | ValueError)
