import io
import itertools

import pytest

from cbfs import CapacityError
from cbfs.volume import importer
from tests.support.trees import noise

pytestmark = pytest.mark.slow

HOLE = 8 * 2**20 + 123
LAYOUTS = {
    "a byte after a hole": (bytes(HOLE) + b"x", 1),
    "only zeros": (bytes(HOLE), 0),
    "data around a hole": (b"a" * 5000 + bytes(HOLE) + b"b" * 7 + bytes(50_000), 5007),
}


@pytest.mark.parametrize("layout", LAYOUTS)
async def test_zeros_from_any_source_are_not_stored_and_come_back_as_holes(grid, tmp_path, layout):
    data, kept = LAYOUTS[layout]
    volume, reported = await grid.client.create("data", quota=2**20), []
    (tmp_path / "dense").write_bytes(data)
    await volume.upload(tmp_path / "dense", "file", progress=reported.append)
    await volume.put("bytes", data)
    await volume.put("stream", io.BytesIO(data))
    await volume.put("chunks", (data[start : start + 1000] for start in range(0, len(data), 1000)))
    await volume.commit()
    assert sum(reported) == len(data)
    assert (await volume.repository.latest()).head.revision.file_bytes == 4 * kept
    await volume.download("", tmp_path / "out")
    for name in ("file", "bytes", "stream", "chunks"):
        assert (tmp_path / "out" / name).read_bytes() == data
        assert (tmp_path / "out" / name).stat().st_blocks * 512 < 2**20


async def test_a_tiny_file_of_zeros_and_data_with_short_runs_are_whole(grid):
    volume = await grid.client.create("data")
    for data in (bytes(3), bytes(300), (noise(3000) + bytes(4000)) * 400):
        await volume.put("file", data)
        assert await volume.get("file") == data


async def test_an_endless_stream_of_zeros_is_refused(grid, monkeypatch):
    monkeypatch.setattr(importer, "MAX_STREAM_SIZE", 2**24)
    with pytest.raises(CapacityError, match="a stream may be at most 16"):
        await (await grid.client.create("data")).put("file", itertools.repeat(bytes(2**20)))
