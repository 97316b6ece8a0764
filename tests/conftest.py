import functools
import gc
import logging
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from mount.kernel.mountpoint import mounted_filesystems

pytest.register_assert_rewrite("tests.support")
pytest_plugins = ["tests.support.fixtures", "tests.support.selection"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "logs_errors: the test expects entries at level ERROR")
    config.addinivalue_line("markers", "on_disk: the test's `tmp_path` must be on a real disk")
    config.addinivalue_line("markers", "parameters: genesis parameters for the test's own ledger")


def pytest_collection_finish():
    # Otherwise the collector walks every module and test again and again.
    gc.freeze()
    gc.set_threshold(20_000, 10, 20)


_MEMORY = "/dev/shm"
_MADE, _HAS_FAILED = pytest.StashKey[list](), pytest.StashKey[bool]()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A run writes gigabytes, which pytest would keep and then take a minute over removing. A failure's files stay."""
    report = yield
    item.stash[_HAS_FAILED] = report.failed or item.stash.get(_HAS_FAILED, False)
    if report.when == "teardown" and not item.stash[_HAS_FAILED]:
        for path in item.stash.get(_MADE, ()):
            shutil.rmtree(path, ignore_errors=True)
    return report


@functools.cache
def _has_room_in_memory():
    """A container's /dev/shm is small and runs no programs, and an old kernel's has no extended attributes."""
    try:
        with tempfile.TemporaryFile(dir=_MEMORY) as file:
            os.setxattr(file.fileno(), "user.trial", b"")
    except OSError:
        return False
    return shutil.disk_usage(_MEMORY).free > 4 * 2**30 and not os.statvfs(_MEMORY).f_flag & os.ST_NOEXEC


@pytest.fixture
def tmp_path(request):
    """In memory, where `fsync` costs nothing, except for the tests that have a home of real processes."""
    has_home = not {"cbfs", "new_machine"}.isdisjoint(request.fixturenames)
    if has_home or request.node.get_closest_marker("on_disk") or not _has_room_in_memory():
        return request.getfixturevalue("tmp_path")
    path = Path(tempfile.mkdtemp(prefix="cbfs-test-", dir=_MEMORY)).resolve()
    request.node.stash.setdefault(_MADE, []).append(path)
    return path


@pytest.fixture(autouse=True)
def no_mount_left_behind(request, tmp_path_factory):
    base, made = tmp_path_factory.getbasetemp(), request.node.stash.setdefault(_MADE, [])
    before = set(base.iterdir())
    yield
    # The shared home outlives a test that was the first to ask for it.
    made += [path for path in set(base.iterdir()) - before - set(base.glob("shared[0-9]")) if not path.is_symlink()]
    assert not [point for point in mounted_filesystems() if any(map(point.is_relative_to, made))]


@pytest.fixture(autouse=True)
def no_unexpected_errors(request, caplog):
    yield
    errors = [record.getMessage() for record in caplog.get_records("call") if record.levelno >= logging.ERROR]
    assert not errors or request.node.get_closest_marker("logs_errors"), errors
