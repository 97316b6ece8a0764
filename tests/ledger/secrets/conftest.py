import pytest

from tests.support.committee import Room
from tests.support.ledger import Bench
from tests.support.polynomials import repeat_polynomials


@pytest.fixture
async def room(tmp_path, request, monkeypatch):
    """Five eligible proxies. A test's `parameters` mark changes the genesis."""
    repeat_polynomials(monkeypatch)
    mark = request.node.get_closest_marker("parameters")
    with Bench(tmp_path, balance=10**6, **{"proxy_soak_period": 0, **(mark.kwargs if mark else {})}) as bench:
        room = Room(bench)
        await room.add(5)
        yield room


@pytest.fixture
async def keyed(room):
    """And a release key, with one secret under it."""
    await (await room.begin()).finish()
    room.stored = await room.set()
    return room
