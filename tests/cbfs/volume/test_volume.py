import io
import os
import stat
from dataclasses import replace

import pytest
import trio

import cbfs
from cbfs import CapacityError, ConflictError, Erasure, InvalidError, NotFoundError
from cbfs.chain.records import Visibility
from cbfs.crypto.volume_key import NO_KEY
from cbfs.manifest import layout
from cbfs.manifest.extents import Stored
from cbfs.relays.pointer import POINTER, pointer_address
from cbfs.tree import search
from ledger.rules.volumes import VOLUMES
from tests.support.trees import describe, make_varied_tree, noise


async def test_bytes_files_and_chunks_come_back_after_a_commit(grid):
    volume = await grid.client.create("data")
    large = noise(9 * 2**20)
    await volume.put("a/large", io.BytesIO(large), mode=0o600, mtime_ns=5)
    await volume.put("a/b/chunks", (b"%d," % number for number in range(1000)))
    await volume.put("empty", b"")
    assert await volume.get("a/large") == large
    assert await (await grid.client.open("data")).list() == []

    head = await volume.commit()
    reopened = await grid.client.open("data")
    assert (reopened.head, head.number) == (head, 1)
    chunks = [chunk async for chunk in reopened.stream("/a/large")]
    assert (b"".join(chunks), max(map(len, chunks))) == (large, 2**20)
    assert (await reopened.get("a/b/chunks")).endswith(b"998,999,")
    assert [entry.path for entry in await reopened.list(recursive=True)] == [
        "a",
        "a/b",
        "a/b/chunks",
        "a/large",
        "empty",
    ]
    entry = await reopened.stat("a/large")
    assert (entry.mode, entry.size, entry.mtime_ns) == (stat.S_IFREG | 0o600, len(large), 5)


async def test_a_tree_keeps_its_modes_times_links_and_holes(grid, tmp_path):
    source = make_varied_tree(tmp_path / "source")
    volume = await grid.client.create("data")
    await volume.upload(source, "copy")
    await volume.commit()
    await (await grid.client.open("data")).download("copy", tmp_path / "back")
    assert describe(tmp_path / "back") == describe(source)
    assert volume.info.raw_size_bytes < 6 * 2**20


async def test_small_files_share_a_pack_and_tiny_ones_need_none(grid):
    volume = await grid.client.create("data")
    for number in range(50):
        await volume.put(f"tiny-{number}", b"x" * 256)
    await volume.commit()
    assert volume.info.object_count == 2
    for number in range(50):
        await volume.put(f"small-{number}", b"x" * 5000)
    await volume.commit()
    assert await count_live_objects(volume, "data") == 1


async def count_live_objects(volume, kind):
    commit = await volume.repository.latest()
    entries = await trio.to_thread.run_sync(lambda: list(commit.objects(volume.repository.nodes)))
    return sum(entry.stored.descriptor.object_path == kind for entry in entries)


@pytest.mark.slow
async def test_live_byte_counts_and_the_ledgers_objects_stay_exact_through_churn(grid):
    volume = await grid.client.create("data")
    repository = volume.repository

    def recount(commit):
        live, revision = {}, commit.head.revision
        refs = [
            ref for root in (revision.tree, commit.head.catalog) for _, ref in search.node_refs(repository.nodes, root)
        ]
        pieces = [piece for ref in refs for piece in ref.pieces]
        for key, value in search.scan(repository.nodes, revision.tree):
            if layout.split_prefix(key)[1] == layout.SPAN:
                pieces += [extent.piece() for extent in layout.span_extents(value) if isinstance(extent.source, Stored)]
        for piece in pieces:
            live[piece.object_id] = live.get(piece.object_id, 0) + piece.length
        return live, {entry.stored.object_id: entry.live_bytes for entry in commit.objects(repository.nodes)}

    for number in range(70):
        await volume.put(f"file-{number % 60}", noise(1000, number))
        if number % 7 == 6:
            await volume.remove(f"file-{(number - 3) % 60}")
        await volume.commit()
    commit = await repository.latest()
    counted, recorded = await trio.to_thread.run_sync(recount, commit)
    assert counted == recorded
    assert volume.info.object_count == len(recorded)
    assert len(commit.catalog_packs()) <= 10


async def test_a_commit_with_nothing_to_say_is_not_made(grid):
    volume = await grid.client.create("data")
    await volume.put("a", b"1")
    first = await volume.commit()
    assert await volume.commit() == first
    noted = await volume.commit("a note")
    assert (noted.number, noted.root) == (2, first.root)


@pytest.mark.slow
async def test_writers_that_race_all_get_in(grid):
    await grid.client.create("data")

    async def write(number):
        volume = await grid.client.open("data")
        await volume.put(f"shared/file-{number}", noise(2000, number))
        await volume.commit()

    async with trio.open_nursery() as nursery:
        for number in range(4):
            nursery.start_soon(write, number)
    volume = await grid.client.open("data")
    assert [await volume.get(entry.path) for entry in await volume.list("shared")] == [noise(2000, n) for n in range(4)]


async def test_a_call_that_fails_changes_nothing(grid, tmp_path):
    volume = await grid.client.create("data", quota=2**20)
    await volume.put("directory/file", b"kept")

    reader = await grid.client.open("data", read_only=True)

    def breaking():
        yield b"x" * 1000
        raise OSError("the source broke")

    for action, error in [
        (lambda: volume.put("new/file", breaking()), OSError),
        (lambda: volume.put("directory", b"x"), ConflictError),
        (lambda: volume.put("directory/file/below", b"x"), ConflictError),
        (lambda: volume.put("../up", b"x"), InvalidError),
        (lambda: volume.put("n" * 256, b"x"), InvalidError),
        (lambda: volume.put("", b"x"), InvalidError),
        (lambda: volume.put("text", "not bytes"), InvalidError),
        (lambda: volume.put("text", io.StringIO("not bytes")), InvalidError),
        (lambda: volume.put("time", b"x", mtime_ns=1.5e18), InvalidError),
        (lambda: volume.put("mode", b"x", mode=-1), InvalidError),
        (lambda: reader.put("file", b"x"), InvalidError),
        (lambda: volume.put("large", noise(2**20)), CapacityError),
        (lambda: volume.upload(tmp_path / "absent"), NotFoundError),
        (lambda: volume.remove("directory"), ConflictError),
        (lambda: volume.remove("absent"), NotFoundError),
        (lambda: volume.remove("/", recursive=True), InvalidError),
        (lambda: volume.get("directory"), InvalidError),
    ]:
        with pytest.raises(error):
            await action()
    await volume.commit()
    assert [entry.path for entry in await volume.list(recursive=True)] == ["directory", "directory/file"]


async def test_download_does_not_write_through_a_symlink_in_the_target(grid, tmp_path):
    volume = await grid.client.create("data")
    await volume.put("top/inner/file", b"new")
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "out").mkdir()
    (tmp_path / "out/inner").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(ConflictError):
        await volume.download("top", tmp_path / "out")
    assert os.listdir(tmp_path / "elsewhere") == []


async def test_download_writes_into_a_pipe_and_leaves_it_a_pipe(grid, tmp_path):
    volume = await grid.client.create("data")
    await volume.put("file", b"through")
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        await volume.download("file", tmp_path / "pipe")
        assert (pipe.read(), (tmp_path / "pipe").is_fifo()) == (b"through", True)


async def test_a_ledger_cannot_make_a_private_volume_public(grid):
    record = (await grid.client.create("data")).info
    with grid.cluster.node._state.writing() as state:
        VOLUMES.put(state, record.volume_id, replace(record, visibility=Visibility.PUBLIC, key=NO_KEY))
    with pytest.raises(cbfs.AuthError, match="what its owner signed"):
        await grid.client.open("data")


async def test_anyone_reads_a_public_volume_and_nobody_else_a_private_one(grid):
    for name, public in (("open", True), ("closed", False)):
        volume = await grid.client.create(name, public=public)
        await volume.put("page", f"the {name} words ".encode() * 1000)
        await volume.commit()
    stored = b"".join(path.read_bytes() for index in range(6) for path in grid.shard_files(index))
    assert b"the open words" in stored
    assert b"the closed words" not in stored

    for credentials in (None, await grid.new_member()):
        async with grid.connect(credentials) as stranger:
            volume = await stranger.open("open", owner=grid.identity.address)
            assert (await volume.get("page")).startswith(b"the open words")
            await volume.put("graffiti", b"x")
            with pytest.raises(cbfs.AuthError):
                await volume.commit()
            with pytest.raises(cbfs.AuthError):
                await stranger.open("closed", owner=grid.identity.address)


@pytest.mark.slow
async def test_a_wide_scheme_needs_enough_relays_and_then_works(grid):
    with pytest.raises(CapacityError, match="needs 24 relays"):
        await grid.client.create("wide", erasure=Erasure(16, 8))
    await grid.cluster.grow(24)
    volume = await grid.client.create("wide", erasure=Erasure(16, 8))
    await volume.put("file", noise(300_000))
    await volume.commit()
    grid.wipe(*range(8))
    assert await (await grid.client.open("wide")).get("file") == noise(300_000)


async def test_every_relay_holds_a_signed_pointer_to_the_latest_root(grid):
    volume = await grid.client.create("data")
    for content in (b"one", b"two"):
        await volume.put("file", content)
        head = await volume.commit()
    store = volume.repository.store
    for relay in store.pool.all():
        signed = POINTER.load(await store.access.get_shard(relay, pointer_address(volume.info.volume_id), 0))
        signed.verify()
        assert (signed.pointer.commit.root, signed.pointer.volume.key) == (head.root, volume.info.key)


async def test_the_same_calls_work_from_a_plain_thread(grid):
    def script():
        with cbfs.blocking(grid.connect(grid.identity)) as client:
            volume = client.create("data")
            volume.put("notes/a", b"hello")
            volume.put("notes/b", volume.stream("notes/a"))
            volume.remove("notes/b")
            assert volume.commit() == client.open("data").head
            with pytest.raises(NotFoundError):
                volume.get("notes/b")
            return [entry.path for entry in volume.list("notes")], list(volume.stream("notes/a"))

    assert await trio.to_thread.run_sync(script) == (["notes/a"], [b"hello"])
