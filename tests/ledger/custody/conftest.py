import pytest

from tests.support.depot import Depot
from tests.support.supply import assert_conserved


@pytest.fixture
def depot(tmp_path, request):
    """The test's own parameters are laid over its module's."""
    markers = reversed(list(request.node.iter_markers("parameters")))
    with Depot(tmp_path, **{name: value for each in markers for name, value in each.kwargs.items()}) as opened:
        yield opened
        assert_conserved(opened.node)
