"""Which tests a run has, and in what order."""

from pathlib import Path

import pytest

_TESTS = Path(__file__).parents[1]


def quick_paths():
    return [_TESTS / line for line in (_TESTS / "quick.txt").read_text().splitlines() if not line.startswith("#")]


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run what tests/quick.txt lists, less the `slow` tests")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: left out of `scripts/test --quick`")
    if missing := [str(path) for path in quick_paths() if not path.exists()]:
        raise pytest.UsageError(f"tests/quick.txt lists what is not there: {', '.join(missing)}")


def pytest_ignore_collect(collection_path, config):
    if config.option.quick and not any(
        collection_path.is_relative_to(path) or path.is_relative_to(collection_path) for path in quick_paths()
    ):
        return True
    return None


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if config.option.quick:
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    if workers := getattr(config, "workerinput", {}).get("workercount"):
        items[:] = _longest_first(items, workers)


def _longest_first(items, workers):
    """Each worker is dealt an equal run of the list, and one that has finished takes from the end of another's.

    So the tests that ask for a time limit of their own go at the heads of the runs, where none can be left for last.
    """
    limits = {item: marker.args[0] for item in items if (marker := item.get_closest_marker("timeout"))}
    long, rest = sorted(limits, key=limits.get, reverse=True), [item for item in items if item not in limits]
    ordered = []
    for worker in range(workers):
        head = long[worker::workers]
        room = max(0, (len(items) - len(ordered)) // (workers - worker) - len(head))
        ordered += head + rest[:room]
        del rest[:room]
    return ordered + rest
