import random
from itertools import islice

import pytest

from cbfs.errors import AuthError, ConflictError
from cbfs.retry import Backoff, RestartPolicy, retry


@pytest.mark.parametrize(
    ("backoff", "expected"),
    [
        (Backoff(1, 5), [1, 2, 4, 5, 5]),
        (Backoff(4, 10, factor=1.5), [4, 6, 9, 10, 10]),
        (Backoff(3, 2), [2, 2, 2, 2, 2]),
    ],
)
def test_delays_grow_to_the_cap_and_draw_no_random_number(backoff, expected):
    state = random.getstate()
    assert list(islice(backoff.delays(), 5)) == expected
    assert list(islice(backoff.delays(), 5)) == expected
    assert random.getstate() == state


def test_jitter_only_shortens_a_delay_and_follows_the_seed(monkeypatch):
    def draw():
        monkeypatch.setattr("cbfs.retry.random", random.Random(1))
        return list(islice(Backoff(1, 8, jitter=0.5).delays(), 2000))

    first, second, third, *capped = delays = draw()
    assert 0.5 <= first <= 1 <= second <= 2 <= third <= 4
    assert 4 <= min(capped) < 4.1
    assert 7.9 < max(capped) <= 8
    assert draw() == delays


async def test_only_the_named_error_is_retried_and_only_so_often():
    async def action():
        if errors:
            raise errors.pop()
        return "done"

    errors = [ConflictError()] * 2
    assert await retry(action, ConflictError, 3) == "done"
    for error, left in (ConflictError, 1), (AuthError, 3):
        errors = [error()] * 4
        with pytest.raises(error):
            await retry(action, ConflictError, 3)
        assert len(errors) == left


def test_restarts_slow_down_only_while_a_process_keeps_failing_at_once():
    restarts = RestartPolicy()
    assert [restarts.delay_after(1, 0.1) for _ in range(6)] == [0.5, 1, 2, 4, 5, 5]
    assert [restarts.delay_after(-9, 0.1), restarts.delay_after(1, 0.1), restarts.delay_after(1, 60)] == [0.5, 1, 0.5]
