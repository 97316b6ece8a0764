from contextlib import ExitStack, contextmanager

import pytest

from tests.support.grid import open_grid
from tests.support.machine import Machine

_NO_UPKEEP = dict.fromkeys(("repair_check_interval", "por_challenge_interval", "compaction_interval"), 10**6)
"""The shared home runs for minutes, and tests count its commits and the damage that they have done to it."""


@pytest.fixture
async def grid(tmp_path):
    async with open_grid(tmp_path / "grid") as opened:
        yield opened


@contextmanager
def _taken_down_afterwards(machine):
    try:
        yield machine
    finally:
        machine.kill_mounts()
        machine("down", expect=None)


@contextmanager
def _supervised(machine, request):
    with machine.watched():
        yield machine
    logs = machine.take_logs()
    assert request.node.get_closest_marker("logs_errors") or not ("Traceback" in logs or " ERROR " in logs), logs


@pytest.fixture
def new_machine(tmp_path_factory, request):
    """Makes homes of the test's own, for those that break things or need a first run."""
    with ExitStack() as stack:

        def make(**options):
            machine = Machine(tmp_path_factory.mktemp("machine"), **options)
            stack.enter_context(_taken_down_afterwards(machine))
            return stack.enter_context(_supervised(machine, request))

        yield make


@pytest.fixture(scope="session")
def _shared_machine(tmp_path_factory):
    with _taken_down_afterwards(Machine(tmp_path_factory.mktemp("shared"), parameters=_NO_UPKEEP)) as machine:
        machine("up")
        yield machine


@pytest.fixture
def cbfs(_shared_machine, request):
    """A running home that tests share. Each uses volumes of its own."""
    with _supervised(_shared_machine, request) as machine:
        yield machine


@pytest.fixture
def volume(cbfs):
    return cbfs.new_volume()


@pytest.fixture
def mount(cbfs, volume):
    return cbfs.mount("--sync-interval", "1", volume=volume)
