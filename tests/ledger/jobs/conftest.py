import pytest

from tests.support.market import Market
from tests.support.supply import assert_conserved


@pytest.fixture
def market(tmp_path, request):
    """Runners need no heartbeats, unless a test's `parameters` mark gives them a timeout."""
    mark = request.node.get_closest_marker("parameters")
    with Market(tmp_path, **{"runner_heartbeat_timeout": 10**6, **(mark.kwargs if mark else {})}) as opened:
        yield opened
        assert_conserved(opened.node)
