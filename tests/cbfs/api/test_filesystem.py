import itertools
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import fsspec
import pytest
from fsspec.tests import abstract

from cbfs.volume.repository import Repository

pytestmark = pytest.mark.slow

_serials = itertools.count()


@pytest.fixture(scope="module", autouse=True)
def no_connection_left():
    yield
    fsspec.get_filesystem_class("cbfs").clear_instance_cache()


@pytest.fixture
def fs(home):
    return fsspec.filesystem("cbfs", home=str(home))


@pytest.fixture(scope="module")
def shared_volume(client):
    return client.create(f"fsspec-{next(_serials)}").info.volume_name


class TestWhatFsspecExpects(
    abstract.AbstractCopyTests,
    abstract.AbstractGetTests,
    abstract.AbstractPutTests,
    abstract.AbstractOpenTests,
    abstract.AbstractPipeTests,
    abstract.AbstractFixtures,
):
    @pytest.fixture
    def fs(self, home, request):
        """A commit for each step would take minutes in all, so most run in a transaction that is then dropped."""
        filesystem = fsspec.filesystem("cbfs", home=str(home))
        if request.node.name.endswith(("exclusive", "file_to_new_directory")):
            yield filesystem
        else:
            transaction = filesystem.start_transaction()
            yield filesystem
            transaction.complete(commit=False)

    @pytest.fixture
    def fs_path(self, shared_volume):
        return shared_volume


def test_pandas_and_pyarrow_round_trip_through_urls(home, name, volume, monkeypatch, tmp_path):
    import pandas
    import pyarrow.parquet

    monkeypatch.setenv("CBFS_HOME", str(home))
    monkeypatch.chdir(tmp_path)
    frame = pandas.DataFrame({"n": range(6), "kind": ["a", "b", "c"] * 2})
    frame.to_parquet(f"cbfs://{name}/one.parquet")
    frame.to_csv(f"cbfs://{name}/one.csv.gz", index=False)
    pandas.testing.assert_frame_equal(pandas.read_parquet(f"cbfs://{name}/one.parquet"), frame)
    pandas.testing.assert_frame_equal(pandas.read_csv(f"cbfs://{name}/one.csv.gz"), frame)

    fs = fsspec.filesystem("cbfs")
    pyarrow.parquet.write_to_dataset(pyarrow.table(frame), f"{name}/set", partition_cols=["kind"], filesystem=fs)
    table = pyarrow.parquet.read_table(f"{name}/set", filesystem=fs, filters=[("kind", "=", "b")])
    assert table["n"].to_pylist() == [1, 4]

    volume.refresh()
    assert len(volume.glob("set/kind=*/*.parquet")) == 3
    with volume.open("two.parquet", "wb") as file:
        frame.to_parquet(file)
    pandas.testing.assert_frame_equal(pandas.read_parquet(volume.open("two.parquet", "rb")), frame)
    assert not list(tmp_path.iterdir())


def test_each_write_is_one_commit_and_reads_see_other_writers(fs, name, volume):
    with fs.open(f"cbfs://{name}/a/text", "w") as file:
        file.write("hello")
        assert not fs.exists(f"{name}/a/text")
    fs.pipe({f"{name}/b": b"1", f"{name}/c": b"2"})
    fs.mv(f"{name}/a", f"{name}/moved")
    assert volume.refresh().number == 3
    volume.put("b", b"theirs")
    volume.commit()
    assert pickle.loads(pickle.dumps(fs)).cat(f"{name}/[bc]") == {f"{name}/b": b"theirs", f"{name}/c": b"2"}
    assert fs.cat_file(f"{name}/moved/text", -4, -1) == b"ell"
    assert name in fs.ls("", detail=False)


def test_an_operation_that_fails_commits_nothing(fs, name, volume):
    with pytest.raises(NotADirectoryError):
        fs.pipe({f"{name}/file": b"1", f"{name}/file/below": b"2"})
    fs.touch(f"{name}/next")
    with pytest.raises(FileNotFoundError):
        fs.copy(f"{name}/next", "no-such-volume/next", recursive=True)
    assert fs.find(name) == [f"{name}/next"]


def test_a_transaction_is_one_commit_or_none(fs, name, volume):
    with fs.transaction, ThreadPoolExecutor(2) as pool:
        list(pool.map(fs.touch, [f"{name}/a", f"{name}/b"]))
        unclosed = fs.open(f"{name}/c", "wb")
        unclosed.write(b"3")
        assert fs.exists(f"{name}/a")
        assert volume.refresh().number == 0
    with pytest.raises(ZeroDivisionError), fs.transaction:  # noqa: PT012
        fs.rm(f"{name}/a")
        unclosed = fs.open(f"{name}/d", "wb")
        unclosed.write(1 / 0)
    unclosed.close()
    assert (volume.refresh().number, volume.glob("*"), fs.cat(f"{name}/c")) == (1, ["a", "b", "c"], b"3")


def test_a_move_by_pattern_or_between_volumes_keeps_every_file(fs, name, volume, client):
    other = client.create(f"{name}-other").info.volume_name
    fs.pipe({f"{name}/a/1.txt": b"1", f"{name}/a/2.txt": b"2" * 1000})
    fs.mv(f"{name}/**/*.txt", f"{name}/b/")
    fs.mv(f"{name}/b", f"{other}/c", recursive=True)
    assert (fs.find(name), fs.cat(f"{other}/c/*")) == ([], {f"{other}/c/1.txt": b"1", f"{other}/c/2.txt": b"2" * 1000})


def test_a_move_never_removes_what_it_has_not_kept(fs, name, volume):
    paths = [f"{name}/{path}" for path in ("d/d/d/f", "d/d/f", "log.1", "log.2", "x/f")]
    deep, shallow, one, two, other = paths
    fs.pipe(files := {path: path.encode() for path in paths})
    for source, target in [
        (f"{name}/d/d/*", f"{name}/d/"),
        ([two, one], [f"{name}/log.3", f"{name}/./log.2"]),
        ([shallow, other], f"{name}/new/"),
        ([f"{name}/d"], [f"{name}/new"]),
    ]:
        with pytest.raises((ValueError, OSError), match=r"would overwrite|not empty"):
            fs.mv(source, target, recursive=True)
    assert fs.cat(fs.find(name)) == files
    fs.mv(f"{name}/d", f"{name}/x")
    fs.mv(one, f"{name}/x")
    assert fs.find(name) == [two, *(f"{name}/x/{path}" for path in ("d/d/d/f", "d/d/f", "f", "log.1"))]
    assert fs.cat(f"{name}/x/d/d/d/f") == files[deep]


def test_a_transaction_that_could_not_be_whole_is_refused(fs, name, volume, monkeypatch):
    with pytest.raises(OSError, match="committed nothing"), fs.transaction, pytest.raises(NotADirectoryError):
        fs.pipe({f"{name}/file": b"1", f"{name}/file/below": b"2"})
    with fs.transaction:
        fs.mkdir(f"{name}/kept")
        with pytest.raises(FileExistsError):
            fs.mkdir(f"{name}/kept")
        with pytest.raises(ValueError, match="do not nest"), fs.transaction:
            pass
        with monkeypatch.context() as patch:
            patch.setattr(fs.transaction, "pid", os.getppid())
            with pytest.raises(ValueError, match="forked"):
                fs.touch(f"{name}/child")
    assert (volume.refresh().number, volume.glob("*")) == (1, ["kept"])


def test_reads_follow_symlinks_that_stay_in_the_volume(fs, name, volume, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run/data").write_bytes(b"data")
    links = {"latest": "run", "run/up": "..", "run/alias": "../latest/./data"}
    broken = {"loop": "loop", "absolute": "/run/data", "outside": "../run/data", "through": "run/data/.."}
    for path, target in (links | broken).items():
        (tmp_path / path).symlink_to(target)
    volume.upload(tmp_path, "")
    volume.commit()
    assert volume.stat("latest/up/run/alias", follow_symlinks=True).path == "run/data"
    assert fs.cat(f"{name}/latest/[ad]*") == {f"{name}/latest/alias": b"data", f"{name}/latest/data": b"data"}
    assert fs.info(f"{name}/latest/alias").items() >= {"type": "file", "size": 4, "islink": True}.items()
    assert fs.isdir(f"{name}/latest")
    assert fs.find(name) == sorted(f"{name}/{path}" for path in [*links, *broken, "run/data"])
    for path in broken:
        with pytest.raises(FileNotFoundError, match="symlink"):
            fs.cat_file(f"{name}/{path}")
    fs.rm(f"{name}/latest", recursive=True)
    assert fs.cat_file(f"{name}/run/data") == b"data"


def test_threads_with_filesystems_of_their_own_take_turns_to_commit(home, name, volume, monkeypatch):
    submit, attempts, ready = Repository.submit, [], threading.Barrier(3)

    async def counted(repository, parent, request):
        attempts.append(parent.number)
        return await submit(repository, parent, request)

    def write(path):
        with fsspec.filesystem("cbfs", home=str(home)).open(f"{name}/{path}", "wb"):
            ready.wait(60)

    monkeypatch.setattr(Repository, "submit", counted)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, "abc"))
    assert (attempts, volume.refresh().number, volume.glob("*")) == ([0, 1, 2], 3, ["a", "b", "c"])


def test_an_outage_is_not_taken_for_a_missing_file(home, name, volume):
    fs = fsspec.filesystem("cbfs", home=str(home), skip_instance_cache=True)
    fs.connection.client.close()
    for call in (fs.exists, fs.isdir, fs.isfile, fs.find):
        with pytest.raises(ValueError, match="closed"):
            call(name)
