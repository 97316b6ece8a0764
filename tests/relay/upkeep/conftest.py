import pytest

from tests.support.custody import quiet_grid


@pytest.fixture
async def grid(tmp_path, request):
    marker = request.node.get_closest_marker("parameters")
    async with quiet_grid(tmp_path / "grid", **marker.kwargs if marker else {}) as opened:
        yield opened
