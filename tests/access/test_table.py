import ast
import inspect
import re

import pytest

from cbfs.chain.https import PinnedHttps
from cbfs.relays.protocol import Operation
from ledger import replication
from ledger.calls import ROUTES
from ledger.http import application
from tests.access import table
from tests.access.cast import TOKEN_BLOCKS, Cast
from tests.access.ledger_cells import LedgerCells
from tests.access.relay_cells import RelayCells
from tests.support.attaching import PATIENT, hire
from tests.support.custody import quiet_grid


def test_every_rpc_has_a_row():
    assert table.RPCS.keys() == {operation.name for operation in Operation}


def test_every_route_has_a_row():
    """Those that the application answers by itself are found by the paths in its source."""
    constants = (
        node.value for node in ast.walk(ast.parse(inspect.getsource(application))) if isinstance(node, ast.Constant)
    )
    own = {each for each in constants if isinstance(each, str) and re.fullmatch(r"(/[\w.-]+)+", each)}
    registered = {f"{each.method} " + re.sub(r"\(\?P<(\w+)>.*?\)", r"{\1}", each.pattern.pattern) for each in ROUTES}
    assert registered <= table.ROUTES.keys()
    assert {row.split()[1] for row in table.ROUTES.keys() - registered} == own | set(replication.PATHS)


async def relay_rows(cast):
    for name, rows in (("private", table.RPCS), ("public", table.RPCS_OF_A_PUBLIC_VOLUME)):
        cells = RelayCells(cast, name)
        await cells.prepare()
        for rpc, expected in rows.items():
            admitted = {each for each in sorted(table.RELAY_CREDENTIALS) if await cells.admits(rpc, each)}
            yield f"{rpc}, {name}", admitted, expected


async def ledger_rows(cast, https):
    async def admitted(route, *token):
        return {
            each for each in sorted(table.LEDGER_CREDENTIALS) if await cells.answer(route, each, *token) is not None
        }

    cells = LedgerCells(cast, https, "private")
    for route, expected in table.ROUTES.items():
        right = table.TOKEN_OF_ROUTE.get(route)
        yield route, await admitted(route, right or "runner"), expected - {"anyone_if_public"}
        for token in sorted(cast.runner_tokens["private"].keys() - {right}) if right else ():
            yield f"{route}, {token}", {"runner"} if await cells.answer(route, "runner", token) else set(), set()
    for route in table.ABOUT_THE_CALLER:
        assert cast.grid.identity.address in await cells.answer(route, "owner"), route
        assert cast.grid.identity.address not in await cells.answer(route, "another_account"), route

    cells = LedgerCells(cast, https, "public")
    for route, expected in table.ROUTES.items():
        if "{volume}" in route:
            yield f"{route}, public", await admitted(route), table.OPEN if "anyone_if_public" in expected else expected


@pytest.mark.slow
async def test_each_rpc_and_route_admits_the_credentials_of_its_row_and_no_other(tmp_path, monkeypatch):
    # If both volumes have the same target, it gets more listings and calls to wake than its rate limits allow.
    monkeypatch.setattr("cbfs.rate.RateLimiter.allow", lambda *_, **__: True)
    async with (
        quiet_grid(tmp_path, runner_token_blocks=TOKEN_BLOCKS, **PATIENT) as grid,
        hire(grid) as hired,
        PinnedHttps.open(lambda: [grid.cluster.endpoint]) as https,
    ):
        cast = await Cast.on(grid, hired)
        rows = [row async for row in relay_rows(cast)] + [row async for row in ledger_rows(cast, https)]
    wrong = {
        name: {"let in": admitted - expected, "kept out": expected - admitted}
        for name, admitted, expected in rows
        if admitted != expected
    }
    assert not wrong
