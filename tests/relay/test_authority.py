"""The 60 s bound on a relay's view of the ledger, with the clock passed in."""

import pytest

from cbfs.auth.tokens import Grant
from cbfs.chain.client import LedgerClient
from cbfs.chain.parameters import Parameters
from cbfs.clock import wall_clock
from cbfs.errors import AuthError, UnavailableError
from cbfs.relays.protocol import Scope
from relay.authority import Authority
from relay.token_rules import Need


class Setting:
    elapsed_ms = 0
    reachable = True


@pytest.fixture
async def setting(grid):
    self = Setting()
    volume_id = (await grid.client.create("data")).info.volume_id
    token = (await grid.identity.mint_token(Grant(volume_id, "data"))).encode()
    async with LedgerClient.open(lambda: [grid.cluster.endpoint] * self.reachable, await grid.new_member()) as ledger:
        self.authority = Authority(ledger, grid.network, Parameters(), wall_clock, lambda: self.elapsed_ms)
        self.read = lambda: self.authority.authorise(token, Scope(volume_id, "/"), Need.READ)
        await self.read()
        yield self


async def test_a_revoked_delegation_is_refused_within_60_s_even_with_no_refresh(grid, setting):
    await grid.client.ledger.revoke(grid.key.public_key)
    setting.elapsed_ms = 60_000
    await setting.read()
    setting.elapsed_ms = 60_001
    with pytest.raises(AuthError, match="revoked"):
        await setting.read()


async def test_without_the_ledger_a_relay_serves_for_60_s_after_its_last_refresh(setting):
    setting.elapsed_ms = 15_000
    await setting.authority.refresh()
    setting.reachable, setting.elapsed_ms = False, 75_000
    await setting.authority.refresh()
    await setting.read()
    setting.elapsed_ms = 75_001
    with pytest.raises(UnavailableError, match="fresh view"):
        await setting.read()
    setting.reachable = True
    await setting.read()
