"""A volume's caches on one machine share their committed objects."""

import errno
import os

import pytest

from appliance.mounts.registry import MountRecord
from appliance.mounts.shared_caches import shared_caches
from cbfs.crypto.keys import SecretKey
from cbfs.home.layout import Home
from cbfs.ids import ObjectId
from cbfs.tree.nodes import Piece
from mount.cache.objects import BoundedObjects, CachedObjects
from tests.support.trees import noise

KEY, SIZE = SecretKey.random(), 50_000
DATA = noise(SIZE)
SHARING = {"CBFS_CACHE_SHARING": "on"}


def files(directory):
    return {path.name: path.stat().st_ino for path in directory.glob("*/*")}


def whole(object_id):
    return Piece(object_id, 0, SIZE)


@pytest.fixture
def cache(tmp_path):
    def make(name, budget=10**6, key=KEY):
        others = lambda: [path for path in sorted(tmp_path.iterdir()) if path.name != name]  # noqa: E731
        return BoundedObjects(tmp_path / name, key, budget, others)

    return make


def kept(objects, *, is_metadata=False):
    objects.keep(object_id := ObjectId.random(), DATA, is_metadata, True)
    return object_id


@pytest.mark.parametrize("is_metadata", [False, True])
def test_an_object_that_another_cache_has_is_linked_and_outlasts_its_eviction_there(cache, tmp_path, is_metadata):
    first, second = cache("a"), cache("b")
    object_id = kept(first, is_metadata=is_metadata)
    assert second.holds(object_id)
    assert not second.holds(ObjectId.random())
    assert second.read(Piece(object_id, 5, 10)) == DATA[5:15]
    assert files(tmp_path / "b") == files(tmp_path / "a")
    assert os.listdir(tmp_path / "b" / ("metadata" if is_metadata else "data"))
    first.set_budget(0)
    assert not files(tmp_path / "a")
    assert CachedObjects(tmp_path / "b", KEY).read(whole(object_id)) == DATA


def test_two_caches_that_fetch_one_object_keep_one_file(cache, tmp_path):
    cache("b").keep(kept(cache("a")), DATA, False, True)
    assert files(tmp_path / "b") == files(tmp_path / "a")


@pytest.mark.parametrize(("budget", "count"), [(SIZE * 5 // 2, 2), (SIZE // 2, 0)])
def test_links_count_against_the_bound_of_the_cache_that_makes_them(cache, tmp_path, budget, count):
    large, small = cache("a"), cache("b", budget)
    assert [small.read(whole(kept(large))) for _ in range(5)] == [DATA] * 5
    assert (len(files(tmp_path / "a")), len(files(tmp_path / "b"))) == (5, count)


def test_an_object_on_another_device_is_read_in_place(cache, tmp_path, monkeypatch):
    def link(*_):
        raise OSError(errno.EXDEV, "")

    monkeypatch.setattr(os, "link", link)
    assert cache("b").read(whole(kept(cache("a")))) == DATA
    assert not files(tmp_path / "b")


def test_damage_to_a_shared_file_is_a_miss_and_a_good_copy_replaces_it(cache, tmp_path):
    first, second = cache("a"), cache("b")
    object_id = kept(first)
    assert second.read(whole(object_id)) == DATA
    with open(tmp_path / "a/data" / object_id.hex(), "r+b") as file:
        file.seek(SIZE)
        file.write(bytes(16))
    assert second.read(whole(object_id)) is None
    second.keep(object_id, DATA, False, True)
    assert first.read(whole(object_id)) == cache("c").read(whole(object_id)) == DATA


def test_a_file_sealed_under_another_key_is_not_taken(cache, tmp_path):
    assert cache("b").read(whole(kept(cache("a", key=SecretKey.random())))) is None
    assert not files(tmp_path / "b")


def test_the_volumes_own_caches_are_listed_wherever_they_are_but_not_those_of_jobs(tmp_path):
    (home := Home(tmp_path)).prepare()
    for name in ("data/mount-1", "data/mount-2", "data/job-1-0", "other/mount-1"):
        (home.caches / name).mkdir(parents=True)
    MountRecord(home, "/a", "data@fork", "/elsewhere").save()
    MountRecord(home, "/b", "other", "/unrelated").save()
    MountRecord(home, "/c", "data", str(home.caches / "data/job-1-0"), attachment="1:0").save()
    listed = shared_caches(home, "data", home.caches / "data/mount-1")()
    assert set(map(str, listed)) == {"/elsewhere/objects", str(home.caches / "data/mount-2/objects")}


@pytest.mark.slow
def test_a_new_fork_reads_offline_what_its_parent_has_and_a_job_takes_nothing(cbfs, mount, tmp_path):
    (mount / "file").write_bytes(data := noise(5_000_000))
    mount.commit()
    cbfs("fork", "create", "try", "--volume", mount.volume)
    second = cbfs.mount("--fork", "try", "--cache-dir", tmp_path / "cache", volume=mount.volume, env=SHARING)
    with cbfs.cluster_frozen():
        assert (second / "file").read_bytes() == data
    assert files(second.cache / "objects").items() <= files(mount.cache / "objects").items()

    count_links = (
        f"cmp job/file '{mount.path}/file' && find '{mount.cache.parent}'/job-*/objects -type f -printf '%n\\n'"
    )
    links = cbfs("run", "--attach", f"{mount.volume}::ro={tmp_path}/job", "--", "sh", "-c", count_links, cwd=tmp_path)
    assert set(links.stdout.split()) == {b"1"}

    second.go_cold()
    assert (second / "file").read_bytes() == data
    assert not files(second.cache / "objects").items() & files(mount.cache / "objects").items()
