import trio
from trio.testing import wait_all_tasks_blocked

from cbfs.transport.budget import Budget


async def test_a_small_claim_waits_behind_a_large_one_until_that_is_cancelled(nursery):
    budget = Budget(10)
    await budget.take(6)
    async with trio.open_nursery() as large:
        large.start_soon(budget.take, 8)
        await wait_all_tasks_blocked()
        nursery.start_soon(budget.take, 1)
        await wait_all_tasks_blocked()
        assert budget.free == 4
        large.cancel_scope.cancel()
    assert budget.free == 3


async def test_a_grant_that_meets_a_cancellation_is_returned():
    budget = Budget(10)
    await budget.take(10)
    async with trio.open_nursery() as waiter:
        waiter.start_soon(budget.take, 5)
        await wait_all_tasks_blocked()
        waiter.cancel_scope.cancel()
        budget.give_back(10)
    assert budget.free == 10
