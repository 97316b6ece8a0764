import os
import subprocess
import sys

import pytest

from bench.survival.promises import Promises
from bench.survival.steps import FORMS
from tests.support import forking


@pytest.mark.timeout(FORMS["short"].limit + 120)
def test_a_cluster_of_processes_heals_and_loses_nothing_acknowledged(tmp_path, pytestconfig):
    command = [sys.executable, "-m", "bench.survival", "--form", "short", "--logs", tmp_path]
    result = subprocess.run(
        command, cwd=pytestconfig.rootpath, env=os.environ | forking.IN_ANOTHER_PROGRAM, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    rows = {cells[1].strip(): cells for line in result.stdout.splitlines() if len(cells := line.split("|")) > 1}
    shards_hit, files_read = rows["replace a relay"][2], rows["read back"][5]
    assert int(shards_hit) > 0
    assert int(files_read) > 2


def test_only_what_was_acknowledged_or_came_later_keeps_a_promise(tmp_path):
    promises, file = Promises(), tmp_path / "file"

    def keeps(data):
        file.unlink(missing_ok=True) if data is None else file.write_bytes(data)
        return promises.is_kept(tmp_path, "file")

    versions = [None, b"first", b"second", b"third", b"other"]
    promises.note("file", b"first")
    assert list(filter(keeps, versions)) == [None, b"first"]
    promises.note("file", b"second")
    promises.acknowledge(1, "root")
    promises.note("file", b"third")
    assert list(filter(keeps, versions)) == [b"second", b"third"]
    promises.note("file", None)
    promises.acknowledge(2, "root")
    assert list(filter(keeps, versions)) == [None]
    file.unlink()
    file.mkdir()
    assert not promises.is_kept(tmp_path, "file")
