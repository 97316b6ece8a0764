import gc
import logging
import shutil

import pytest
from hypothesis import HealthCheck, settings

from mount.kernel.mountpoint import mounted_filesystems

pytest.register_assert_rewrite("tests.support")
pytest_plugins = ["tests.support.fixtures"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    config.addinivalue_line("markers", "logs_errors: the test expects entries at level ERROR")
    config.addinivalue_line("markers", "parameters: genesis parameters for the test's own ledger")
    config.addinivalue_line("markers", "slow: left out of `scripts/test --quick`")


def pytest_collection_finish():
    # Otherwise the collector walks every module and test again and again.
    gc.freeze()
    gc.set_threshold(20_000, 10, 20)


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


@pytest.fixture(autouse=True)
def no_mount_left_behind(request, tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    before = set(base.iterdir())
    yield
    made = request.node.stash[_MADE] = [path for path in set(base.iterdir()) - before if not path.is_symlink()]
    assert not [point for point in mounted_filesystems() if any(map(point.is_relative_to, made))]


@pytest.fixture(autouse=True)
def no_unexpected_errors(request, caplog):
    yield
    errors = [record.getMessage() for record in caplog.get_records("call") if record.levelno >= logging.ERROR]
    assert not errors or request.node.get_closest_marker("logs_errors"), errors
