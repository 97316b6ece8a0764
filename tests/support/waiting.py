import time

import trio

PATIENCE = 60


def wait_until(condition, patience=PATIENCE):
    deadline = time.monotonic() + patience
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.02)
    return result


async def eventually(condition, patience=PATIENCE):
    with trio.fail_after(patience):
        while not await condition():
            await trio.sleep(0.02)
