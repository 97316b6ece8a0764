from dataclasses import replace

import pytest

from cbfs.chain.instructions import TopUpVolume, Transfer
from cbfs.chain.prices import Basefees
from cbfs.chain.transaction import Gas, Transaction
from cbfs.codec import encode
from cbfs.errors import CapacityError, UnavailableError
from ledger.log.entries import WalletTransaction
from ledger.metering import adjusted
from tests.support.ledger import NETWORK, Bench
from tests.support.supply import assert_conserved, holdings

ONE_CBY = 10**9
AMPLE = Gas(10**6, 10**6, 9 * ONE_CBY, 9 * ONE_CBY)


@pytest.fixture
def priced(tmp_path):
    with Bench(tmp_path, balance=10**7, min_basefee=ONE_CBY, cycle_target=21_000, volume_creation_fee=0) as bench:
        yield bench
        assert_conserved(bench.node)


async def send(bench, gas=AMPLE, instruction=None):
    """Returns what it cost the owner."""
    own, before = bench.identities[0].address, (await bench.owner.me()).account
    transaction = Transaction(NETWORK.chain_id, before.nonce, instruction or Transfer(own, 0), own, gas)
    bench.node.submit(WalletTransaction(transaction.signed_by(bench.wallets[0]).encode()))
    return before.balance - (await bench.owner.me()).account.balance


async def basefees(bench):
    return await bench.owner.get_open(Basefees, "/basefees")


@pytest.mark.parametrize(
    ("used", "expected"), [(0, 95_000), (50, 95_500), (100, 96_000), (150, 96_500), (200, 97_000), (400, 97_000)]
)
def test_a_basefee_moves_with_use_by_at_most_a_96th_and_keeps_its_floor(used, expected):
    assert adjusted(96_000, used, 100, 10_000) == expected
    assert adjusted(96_000, used, 100, 96_000) == max(96_000, expected)


async def test_cycles_and_cells_are_burned_and_tips_go_to_the_governor(priced):
    top_up = TopUpVolume(await priced.create(), 0)
    burned, units = holdings(priced.node)["burned"], 21_000 + len(encode(top_up))
    assert burned > 2 * 21_000
    priced.seconds += 10
    assert await send(priced) == 21_000
    assert await send(priced, instruction=top_up) == units
    # The tip for a cycle is cut to what the ceiling leaves.
    assert await send(priced, Gas(21_000, 100, 2 * ONE_CBY, 9 * ONE_CBY, 5 * ONE_CBY, ONE_CBY), top_up) == 2 * units
    assert holdings(priced.node)["burned"] == burned + 21_000 + 2 * units
    assert (await priced.governor.me()).account.balance == 10**7 + 1 + units


async def test_a_transaction_past_its_limits_or_its_means_changes_nothing(priced):
    top_up = TopUpVolume(await priced.create(), 5)
    priced.seconds += 10
    before = priced.node.state_hash()
    for change in ({"cycles_limit": 20_999}, {"cells_limit": 39}, {"max_fee_per_cycle": 1}, {"max_fee_per_cell": 1}):
        with pytest.raises(CapacityError):
            await send(priced, replace(AMPLE, **change), top_up)
    with pytest.raises(CapacityError, match="needs"):
        await send(priced, instruction=replace(top_up, amount=(await priced.owner.me()).account.balance))
    assert priced.node.state_hash() == before


async def test_full_blocks_raise_only_their_own_meter_and_empty_ones_lower_it(priced):
    for _ in range(2):
        for _ in range(4):
            await priced.owner.submit(Transfer(priced.identities[1].address, 1))
        with pytest.raises(UnavailableError, match="full"):
            await send(priced)
        priced.seconds += 1
    raised = ONE_CBY * 97 // 96 * 97 // 96
    assert await basefees(priced) == Basefees(2, raised, ONE_CBY)
    priced.seconds += 1
    assert (await basefees(priced)).per_cycle == raised - raised // 96
    priced.seconds += 10**9
    assert await basefees(priced) == Basefees(priced.seconds, ONE_CBY, ONE_CBY)


@pytest.mark.parametrize(("least", "costs"), [(0, [0] * 5), (10_000, [0, 0, 0, 0, 1])])
async def test_fractions_of_a_token_add_up_and_no_basefee_means_no_charge(tmp_path, least, costs):
    with Bench(tmp_path, min_basefee=least) as bench:
        assert [await send(bench, AMPLE if least else Gas()) for _ in range(5)] == costs
