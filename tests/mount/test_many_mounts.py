"""Mounts of one volume, through the kernel and its caches."""

import mmap
import os
import random
import threading

import pytest

from tests.support.trees import describe, noise
from tests.support.waiting import wait_until


@pytest.fixture
def pair(cbfs, volume):
    """They sync only when the test says so."""
    return [cbfs.mount("--sync-interval", "1h", volume=volume) for _ in range(2)]


def carry(source, target):
    source.commit()
    target.pull()


def test_each_kind_of_change_replaces_what_the_kernel_remembered(pair):
    here, there = pair
    there.shell("mkdir d; echo long content | tee grows shrinks same removed moved mode > d/inner; ln -s a link")
    carry(there, here)
    assert describe(here) == describe(there)
    assert not (here / "appears").exists()
    with open(here / "same", "rb", buffering=0) as held:
        assert held.read() == b"long content\n"
        there.shell(
            "echo more >> grows; echo s > shrinks; echo new > appears; rm removed; mv moved d/; mv d e; chmod 600 mode;"
            "ln -sf b link; touch -r same time; echo LONG CONTENT > same; touch -r time same; rm time"
        )
        carry(there, here)
        assert os.pread(held.fileno(), 100, 0) == b"LONG CONTENT\n"
    assert [(here / name).exists() for name in ("appears", "removed", "moved", "d/inner")] == [
        True,
        False,
        False,
        False,
    ]
    assert describe(here) == describe(there)


def test_changes_arrive_with_no_command(cbfs, mount):
    other = cbfs.mount("--sync-interval", "1", volume=mount.volume)
    assert not (other / "file").exists()
    (mount / "file").write_text("news")
    wait_until(lambda: (other / "file").exists() and (other / "file").read_text() == "news")


def test_pull_shows_the_latest_root_at_once(cbfs, pair):
    (pair[0] / "file").write_text("news")
    root = pair[0].commit()["root"]
    assert cbfs("pull", pair[1]).stdout.decode().strip() == root
    assert (pair[1] / "file").read_text() == "news"


def test_two_versions_of_a_file_are_both_kept_and_reported_until_one_is_removed(cbfs, pair):
    first, second = pair
    (first / "notes.txt").write_text("base")
    carry(first, second)
    (first / "notes.txt").write_text("first")
    with open(second / "notes.txt", "w", buffering=1) as still_open:
        still_open.write("second\n")
        carry(first, second)
        still_open.write("and more\n")
    carry(second, first)
    [copy] = first.status()["conflicts"]
    assert (copy[:15], copy[-4:], second.status()["conflicts"]) == ("notes.conflict-", ".txt", [copy])
    assert copy.encode() in cbfs("status").stdout
    for mount in pair:
        assert {path.name: path.read_text() for path in mount.path.iterdir()} == {
            "notes.txt": "first",
            copy: "second\nand more\n",
        }
    (first / copy).unlink()
    carry(first, second)
    assert first.status()["conflicts"] == second.status()["conflicts"] == []


def test_a_working_directory_survives_being_joined_and_renamed_elsewhere(pair):
    first, second = pair
    for mount in pair:
        mount.shell(f"mkdir shared; echo x > 'shared/from {mount.path.name}'")
    directory = os.open(second / "shared", os.O_RDONLY)
    carry(first, second)
    first.pull()
    os.rename(first / "shared", first / "renamed")
    carry(first, second)
    os.mkdir("later", dir_fd=directory)
    assert len(os.listdir(directory)) == 3
    os.close(directory)
    carry(second, first)
    assert os.listdir(first) == ["renamed"]
    assert describe(first) == describe(second)


def test_an_append_lands_after_what_another_mount_appended(pair):
    first, second = pair
    with open(first / "log", "ab", buffering=0) as log:
        log.write(b"one\n")
        carry(first, second)
        second.shell("echo two >> log")
        carry(second, first)
        log.write(b"three\n")
        log.write(b"four\n")
    carry(first, second)
    assert (first / "log").read_text() == (second / "log").read_text() == "one\ntwo\nthree\nfour\n"


def test_a_mapping_of_an_appending_handle_writes_in_place_after_a_change_elsewhere(pair):
    first, second = pair
    for data in (b"", b"a" * 8192, b"b" * 8192):
        (first / "file").write_bytes(data)
        carry(first, second)
        (second / "file").read_bytes()
    with open(second / "file", "a+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:4] = b"XXXX"
        mapped.flush()
    carry(second, first)
    assert (first / "file").read_bytes() == b"XXXX" + b"b" * 8188


def test_a_file_open_here_outlives_its_deletion_elsewhere(pair):
    first, second = pair
    first.shell("mkdir logs")
    (first / "logs/file").write_bytes(noise(50_000))
    carry(first, second)
    with open(second / "logs/file", "r+b", buffering=0) as held:
        first.shell("rm logs/file")
        carry(first, second)
        os.rmdir(second / "logs")
        assert os.listdir(second) == []
        assert held.read() == noise(50_000)
        held.write(b"!")
    carry(second, first)
    assert (first / "logs/file").read_bytes() == (second / "logs/file").read_bytes() == noise(50_000) + b"!"


def test_cold_reads_return_while_another_mount_rewrites_and_deletes(cbfs, mount):
    def fill(generation):
        for number in range(40):
            path = mount / f"file-{number}"
            path.unlink(missing_ok=True) if (number + generation) % 3 == 0 else None
            path.write_bytes(bytes([generation]) * 100_000) if (number + generation) % 4 else None

    fill(8)
    mount.commit()
    reader, done, failures, reads = cbfs.mount("--sync-interval", "1", volume=mount.volume), threading.Event(), [], []

    def read():
        while not done.is_set():
            try:
                data = (reader / f"file-{random.randrange(40)}").read_bytes()
                reads.append(len(data))
                failures.extend(set(data) - set(range(1, 9)))
            except FileNotFoundError:
                pass
            except OSError as error:
                failures.append(error)

    threads = [threading.Thread(target=read) for _ in range(4)]
    for thread in threads:
        thread.start()
    try:
        for generation in range(1, 8):
            fill(generation)
            carry(mount, reader)
    finally:
        done.set()
        for thread in threads:
            thread.join()
    assert (failures, 100_000 in reads) == ([], True)
    assert describe(reader) == describe(mount)
    reader.unmount()


def test_mounts_and_put_that_write_at_once_converge(cbfs, volume):
    mounts = [cbfs.mount("--sync-interval", "1", volume=volume) for _ in range(3)]

    def work(index):
        for number in range(25):
            directory = mounts[index] / f"shared/{number % 5}"
            directory.mkdir(parents=True, exist_ok=True)
            (directory / f"{index}-{number}").write_bytes(noise(1000, number))
            if number % 5 == index:
                mounts[index].commit()

    threads = [threading.Thread(target=work, args=(index,)) for index in range(3)]
    for thread in threads:
        thread.start()
    cbfs("put", "-", "shared/0/put", "--volume", volume, input=b"put")
    for thread in threads:
        thread.join()
    for mount in mounts * 2:
        mount.pull()
    assert describe(mounts[0]) == describe(mounts[1]) == describe(mounts[2])
    assert len(describe(mounts[0])) == 1 + 5 + 75 + 1


def test_the_working_directory_follows_a_move_made_by_another_mount(cbfs, volume, monkeypatch):
    here, there = (cbfs.mount("--sync-interval", "1h", volume=volume) for _ in range(2))
    here.shell("mkdir -p a/b/c")
    here.commit()
    there.pull()
    with monkeypatch.context() as patch:
        patch.chdir(here / "a/b/c")
        for script, path in [
            ("mv a z", "z/b/c"),
            ("mkdir -p new/er; mv z/b new/er", "new/er/b/c"),
            ("mv new/er/b/c d; mv new old", "d"),
        ]:
            there.shell(script)
            there.commit()
            here.pull()
            assert os.getcwd() == str(here / path)
