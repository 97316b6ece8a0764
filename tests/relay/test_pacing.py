import trio

from cbfs.tasks import task_group
from relay.pacing import Pacer


async def seconds_for_routine_work(pacer):
    async def work():
        for _ in range(25):
            async with pacer.routine():
                await trio.sleep(0.01)

    started = trio.current_time()
    async with task_group() as nursery:
        for _ in range(4):
            nursery.start_soon(work)
    return round(trio.current_time() - started, 2)


async def test_routine_work_has_a_tenth_of_the_time_while_clients_are_served_and_all_of_it_after(autojump_clock):
    pacer = Pacer()
    with pacer.serving():
        assert await seconds_for_routine_work(pacer) == 10
    await trio.sleep(1)
    assert await seconds_for_routine_work(pacer) == 0.25
