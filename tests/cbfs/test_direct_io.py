import os

import pytest

from cbfs.direct_io import write_direct
from tests.support.trees import noise


@pytest.mark.on_disk
@pytest.mark.parametrize("position", [0, 5, 4096])
@pytest.mark.parametrize("size", [0, 100, 65_536, 65_537, 2**20, 3 * 2**20 + 17])
def test_any_size_at_any_position_is_written_exactly(tmp_path, size, position):
    with open(tmp_path / "file", "wb", buffering=0) as file:
        file.truncate(position)
        write_direct(file.fileno(), noise(size), position)
        os.pwrite(file.fileno(), b"end", position + size)
    assert (tmp_path / "file").read_bytes() == bytes(position) + noise(size) + b"end"
