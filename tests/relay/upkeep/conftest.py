import pytest
import trio

from cbfs.tree.nodes import Nodes
from relay.upkeep.rounds import Upkeep
from tests.support.custody import quiet_grid


@pytest.fixture
async def grid(tmp_path, request):
    marker = request.node.get_closest_marker("parameters")
    async with quiet_grid(tmp_path / "grid", **marker.kwargs if marker else {}) as opened:
        yield opened


@pytest.fixture
def one_leaf(monkeypatch):
    """So that a commit releases all of the one before it.

    A volume's key decides where its trees are cut, and a leaf that is cut off and never changes keeps its pack alive.
    """
    monkeypatch.setattr(Nodes, "boundary_bits", lambda *_: 0)


@pytest.fixture
def no_rounds_unasked(monkeypatch):
    """For a test that stages each round. On a slow machine, a relay that has been woken would slip one in."""
    monkeypatch.setattr(Upkeep, "run", lambda _: trio.sleep_forever())
